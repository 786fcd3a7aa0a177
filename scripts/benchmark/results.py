"""What a run found, as it is printed, saved and drawn."""

from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import msgspec

from .errors import BenchmarkError
from .measure import Trial
from .memory import Peak


@dataclass(frozen=True)
class Rate:
    """One work on one subject."""

    subject: str
    title: str
    target: float | None
    trials: list[Trial]
    peak: Peak

    @property
    def ratio(self) -> float:
        return median(trial.ratio for trial in self.trials)


@dataclass(frozen=True)
class Figure:
    """One finding about growth. Less is better."""

    title: str
    value: float
    unit: str
    limit: float | None = None
    detail: str = ""


@dataclass(frozen=True)
class Results:
    machine: str
    documents: int
    rates: list[Rate] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    reference: str = "an empty aiohttp handler"

    def save(self, path: Path) -> None:
        path.write_bytes(msgspec.json.format(msgspec.json.encode(self)) + b"\n")


def load(path: Path) -> Results:
    try:
        return msgspec.json.decode(path.read_bytes(), type=Results)
    except msgspec.DecodeError as error:
        raise BenchmarkError(f"{path} holds no results: {error}") from None
