"""What a run's checkpoints depend on, and so what must not change when it is resumed."""

import hashlib
import json
from typing import Any

from georce.errors import InputError
from georce.geometry.registry import Space
from georce.pipeline.config import Config, flattened, redacted
from georce.pipeline.result import Result, plain
from georce.storage.source import Source

# These say only when to stop, so a state is valid under any value of them.
FREE_SETTINGS = {"tol", "max_rounds"}

# `init` is compared in a short form, in which the folder of an earlier run may move. The
# solver never sees `max_seconds`.
_NOT_COMPARED = FREE_SETTINGS | {"init", "max_seconds"}


def identity_of(
    config: Config, space: Space, source: Source, fitted: Result | None = None
) -> dict[str, Any]:
    """The data, the geometry and the solver's fixed settings, as JSON, and any means to apply."""
    data = {
        "rows": source.n_rows,
        "skipped_rows": source.n_skipped,
        "point_shape": source.point_shape,
        "columns": source.columns,
        "weights": config.data.weights,
        "group_by": config.data.model_dump(include={"group_by"})["group_by"],
        "block_rows": source.block_rows,
        "fingerprint": source.fingerprint(),
    }
    solver = config.solver.model_dump(exclude=_NOT_COMPARED) | {"init": _short(config.solver.init)}
    identity: dict[str, Any] = {"data": data, "manifold": space.identity(), "solver": solver}
    if fitted:
        means = fitted.changed(mlflow_run_id=None).to_json()
        identity["apply"] = hashlib.sha256(means.encode()).hexdigest()
    return redacted(plain(identity))


def require_same(before: dict[str, Any], now: dict[str, Any], folder: str) -> None:
    """Refuse to go on, and say what differs, unless the two identities agree."""
    old, new = flattened(before), flattened(now)
    # A solver key that a later release adds is not a change.
    keys = [key for key in old | new if key in old or not key.startswith("solver.")]
    changed = [key for key in keys if old.get(key) != new.get(key)]
    if not set(changed) - {"data.columns"}:  # the same numbers may have come to be named
        return
    lines = "".join(f"\n  {_describe(key, old.get(key), new.get(key))}" for key in changed)
    raise InputError(
        f"The run in {folder} cannot go on, because its inputs have changed:{lines}\n"
        "Restore them, or start a new run in another folder with --out. "
        "`solver.init` can start that from a finished run's mean."
    )


def _describe(key: str, old: Any, new: Any) -> str:
    if key == "data.fingerprint":
        return (
            "the data: its points, weights or groups are not the same (if the files are, an "
            "earlier version of georce read them otherwise)"
        )
    if _is_digest(old) and _is_digest(new):
        return f"{key}: the contents are not the same (digest {old[:8]}, now {new[:8]})"
    return f"{key} was {json.dumps(old):.80}, and is now {json.dumps(new):.80}"


def _is_digest(value: Any) -> bool:
    return isinstance(value, str) and len(value) >= 16 and set(value) <= set("0123456789abcdef")


def _short(init: Any) -> str | None:
    if init is None:
        return None
    if isinstance(init, str):
        return "an earlier run"
    return hashlib.sha256(json.dumps(plain(init)).encode()).hexdigest()
