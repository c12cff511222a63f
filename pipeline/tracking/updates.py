"""What MLflow is told when a run starts, finishes or stops."""

import getpass
from contextlib import suppress

import georce
from georce.geometry.registry import Space
from georce.pipeline.config import Config, Tracking, flattened, redacted
from georce.pipeline.result import Result, plain
from georce.pipeline.run import run_folder
from georce.pipeline.run.inputs import data_name
from georce.pipeline.run.run_folder import History, RunFolder
from georce.pipeline.tracking import answer
from georce.pipeline.tracking.messages import Dataset, Record
from georce.storage.source import Source

# MLflow's column for a dataset's digest holds 36 characters, and its UI shows them all.
DIGEST_CHARACTERS = 12
# Curves have a point for each of the first so many rounds, and half as many for each doubling
# after that: about as many as a chart can show.
DENSE_ROUNDS = 256


def at_start(config: Config, space: Space, source: Source, folder: RunFolder) -> Record:
    """The record of a run that starts or goes on."""
    settings = flattened(plain(config.model_dump(exclude={"tracking": True, "output": {"dir"}})))
    settings["solver.max_rounds"] = config.solver.rounds_allowed
    tags = {
        "mlflow.source.name": "georce",
        "georce.version": georce.__version__,
        "georce.folder": str(folder),
    }
    code = {run_folder.CONFIG: config.to_yaml()}
    for key, function in space.functions().items():
        tags[f"georce.code.{key}"] = function.digest()
        code |= {f"code/{name}": text for name, text in function.sources().items()}
    with suppress(KeyError, OSError):  # a container's user may have no name
        tags["mlflow.user"] = getpass.getuser()
    profile = {
        "num_rows": source.n_rows,
        "skipped_rows": source.n_skipped,
        "point_shape": source.point_shape,
        "columns": source.columns,
    }
    dataset = Dataset(
        name=redacted(data_name(config)),
        digest=source.fingerprint()[:DIGEST_CHARACTERS],
        url=redacted(config.data.paths[0]),
        profile=redacted(plain(profile)),
    )
    return Record(
        name=redacted(config.tracking.name or folder.name),
        dataset=dataset,
        parameters=redacted({key: value for key, value in settings.items() if value is not None}),
        tags=redacted(tags | chosen_tags(config.tracking)),
        artifacts=redacted(code),
    )


def chosen_tags(options: Tracking) -> dict[str, str]:
    """The name is a tag too, so that a resume can change it."""
    return options.tags | ({"mlflow.runName": options.name} if options.name else {})


def thinned(history: History) -> History:
    """The rounds that MLflow's curves get: ever fewer of the updates of a long run."""
    return [
        row
        for row in history
        if row["phase"] not in ("adaptive", "paper")
        or not row["round"] % 2 ** (row["round"] // DENSE_ROUNDS).bit_length()
    ]


def at_finish(
    result: Result, config: Config, folder: RunFolder, history: History, seconds: float
) -> Record:
    """The record of a run whose result is in `folder`."""
    totals = {
        "variance": result.clusters["variance"] if result.clusters else result.variance,
        "n_points": result.n_points,
        "n_skipped": result.n_skipped,
        "n_filtered": result.n_filtered or None,
        "n_groups": result.n_groups,
        "seconds": seconds,
    }
    names = ("status", "reason", "minimum", "method", "geodesics")
    return Record(
        status="FINISHED",
        history=[row for row in history[-1:] if not thinned([row])],
        description=redacted(answer.description(result, _title(config))),
        totals=plain(totals | answer.metrics(result)),
        tags={f"georce.{name}": getattr(result, name) for name in names if getattr(result, name)},
        artifacts=artifacts(folder, run_folder.RESULT, run_folder.HISTORY, run_folder.REPORT)
        | answer.tables(result),
    )


def at_stop(error: BaseException) -> Record:
    """The record of a run that `error` ended."""
    is_failure = isinstance(error, Exception)
    tags = {
        "georce.status": "failed" if is_failure else "interrupted",
        "georce.reason": str(error) or type(error).__name__,
    }
    return Record(status="FAILED" if is_failure else "KILLED", tags=redacted(tags))


def _title(config: Config) -> str:
    kind = "Geometric median" if config.solver.statistic == "median" else "Fréchet mean"
    kind = "k-means clusters" if config.solver.clusters else kind
    kind = "Distances" if config.apply else kind
    return f"{kind} of {data_name(config)}"


def artifacts(folder: RunFolder, *names: str) -> dict[str, str]:
    """The text of those of the named files that exist."""
    return {name: folder.read(name).decode() for name in names if folder.has(name)}
