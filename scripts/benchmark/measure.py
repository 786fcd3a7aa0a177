"""Work measured against the baseline.

A machine's speed can drift by a factor of two within a minute. So a rate is only ever compared
with the baseline's rates just before and just after it.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from .sites import Subject

_T = TypeVar("_T")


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
class Plan:
    subject: Subject
    documents: int
    slices: int  # of steady work
    slice_seconds: float
    repetitions: int  # of one-shot work
    revisions: int  # of the document with a long history
    edits: int  # of the document whose history is weighed
    baseline: Callable[[], Measurement]
    members: int = 1  # whose feeds are open at once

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


def timed(work: Callable[..., _T], *arguments: object) -> tuple[_T, float]:
    """What the work returns, and the seconds that it took."""
    began = time.perf_counter()
    return work(*arguments), time.perf_counter() - began


def p99_ms(seconds: Sequence[float]) -> float:
    return 1000 * sorted(seconds)[len(seconds) * 99 // 100]


def _trial(before: Measurement, work: Measurement, after: Measurement) -> Trial:
    return Trial(work, (before.rate + after.rate) / 2)
