"""`georce cache`: lists and clears the stores that runs have ingested their files into."""

from datetime import datetime
from typing import Annotated

import typer

from georce.pipeline.cli import flags


def register(app: typer.Typer) -> None:
    app.command()(cache)


def cache(
    place: Annotated[
        str,
        typer.Argument(
            metavar="[DIR]", help="A cache, a run folder, or a folder of runs.", show_default=True
        ),
    ] = "runs",
    clear: Annotated[bool, typer.Option("--clear", help="Remove the stores listed.")] = False,
    days: Annotated[
        float | None, flags.option("--older-than", "DAYS", "Only stores written before then.")
    ] = None,
) -> None:
    """List the stores that runs have ingested files into, or clear them.

    A later run or resume ingests its file again. A run that is reading a cleared store stops.
    """
    from georce.pipeline.report.summary import counted
    from georce.pipeline.run import cached_stores
    from georce.pipeline.run.memory import in_words
    from georce.pipeline.run.run_folder import RunFolder
    from georce.storage import files
    from georce.storage.redaction import printable

    folder, now = cached_stores.cache_at(place), datetime.now().timestamp()
    stores = cached_stores.stores_in(folder)
    stores = [each for each in stores if days is None or now - each.written >= days * 86_400]
    for store in stores:
        if clear:
            cached_stores.remove(store)
        rows = "unfinished" if store.rows is None else counted(store.rows, "row")
        line = f"{datetime.fromtimestamp(store.written):%Y-%m-%d %H:%M}  {in_words(store.size):>8}"
        origin = f"  from {store.origin}" * bool(store.origin)
        print(printable(files.redact(f"{line}  {rows:>18}  {files.basename(store.url)}{origin}")))
    total = f"{counted(len(stores), 'store')}, {in_words(sum(each.size for each in stores))},"
    shown = RunFolder(folder).shown
    if not stores:
        print(f"No cached stores{'' if days is None else ' that old'} in {shown}")
    elif clear:
        print(f"Removed {total} from {shown}")
    else:
        print(f"{total} in {shown}\nAdd --clear to remove {'them' if stores[1:] else 'it'}.")
