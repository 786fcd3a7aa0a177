"""Work measured against the baseline.

A machine's speed can drift by a factor of two within a minute. So a rate is only ever compared
with the baseline's rates just before and just after it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Measurement:
    count: int
    seconds: float
    p99_ms: float | None = None

    @property
    def rate(self) -> float:
        return self.count / self.seconds


@dataclass(frozen=True)
class Trial:
    """One slice or repetition of the work, with the baseline's mean rate around it."""

    work: Measurement
    baseline_rate: float

    @property
    def ratio(self) -> float:
        return self.work.rate / self.baseline_rate


@dataclass(frozen=True)
class Result:
    trials: list[Trial]
    peak_bytes: Mapping[str, int]  # by the role of the process


@dataclass(frozen=True)
class Plan:
    documents: int
    slices: int  # of steady work
    slice_seconds: float
    repetitions: int  # of one-shot work
    baseline: Callable[[], Measurement]

    def alternate(self, work: Callable[[], Measurement]) -> list[Trial]:
        """Slices of steady work, with a slice of the baseline on either side of each."""
        trials = []
        before = self.baseline()
        for _ in range(self.slices):
            measurement = work()
            after = self.baseline()
            trials.append(_trial(before, measurement, after))
            before = after
        return trials

    def bracket(self, work: Callable[[], Measurement]) -> Trial:
        """One repetition of one-shot work, between two slices of the baseline."""
        return _trial(self.baseline(), work(), self.baseline())


def _trial(before: Measurement, work: Measurement, after: Measurement) -> Trial:
    return Trial(work, (before.rate + after.rate) / 2)
