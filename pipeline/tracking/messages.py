"""What the tracker and the uploader say to each other, as one line of JSON a message."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple, Self

from georce.pipeline.run.history import HistoryRow

RunStatus = Literal["RUNNING", "FINISHED", "FAILED", "KILLED"]


class Dataset(NamedTuple):
    """The points of a run, as MLflow lists them."""

    name: str
    digest: str
    url: str
    profile: dict[str, Any]  # JSON that MLflow shows as it is


@dataclass
class Record:
    """What MLflow should hold about one run: all of it, or a part to add to what came before."""

    uri: str = ""
    experiment: str = ""
    key: str = ""  # finds the run again
    name: str | None = None
    status: RunStatus | None = None  # None leaves it as it is
    description: str = ""  # Markdown
    dataset: Dataset | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, Any] = field(default_factory=dict)
    history: list[HistoryRow] = field(default_factory=list)
    totals: dict[str, float | None] = field(default_factory=dict)  # logged at the last round
    artifacts: dict[str, str] = field(default_factory=dict)  # text, by file name

    @property
    def is_only_history(self) -> bool:
        return bool(self.history) and self == Record(history=self.history)

    def update(self, part: "Record") -> None:
        """Extend the history and the mappings, and replace the other fields that `part` gives."""
        for name, value in vars(part).items():
            if isinstance(value, dict):
                getattr(self, name).update(value)
            elif isinstance(value, list):
                getattr(self, name).extend(value)
            elif value:
                setattr(self, name, value)

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode() + b"\n"

    @classmethod
    def decode(cls, line: bytes) -> Self:
        values = json.loads(line)
        dataset = values.pop("dataset")
        return cls(**values, dataset=dataset and Dataset(*dataset))


class Receipt(NamedTuple):
    """The outcome of one attempt at delivery."""

    messages: int  # how many parts of the record it covered, counted from the first
    error: str | None
    run_id: str | None
    experiment_id: str | None
    experiment: str | None  # its name, which differs from the one asked for if that was deleted

    def encode(self) -> bytes:
        return json.dumps(self).encode() + b"\n"

    @classmethod
    def decode(cls, line: bytes) -> Self:
        return cls(*json.loads(line))
