"""What a work is given, and what it gives back.

A machine's speed can drift by a factor of two within a minute. So servers take turns at a work,
and a rate is only ever compared with another from the same turn.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .sites import Subject

_T = TypeVar("_T")
_UPTIME = Path("/proc/uptime")
_LOOK_SECONDS = 0.2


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
    """One slice or repetition of the work, with the reference's rate in the same turn."""

    work: Measurement
    baseline_rate: float

    @property
    def ratio(self) -> float:
        return self.work.rate / self.baseline_rate


Turns = Iterator[Measurement]
"""A work does one slice or repetition each time that it is asked, and checks what it has done."""


@dataclass(frozen=True)
class Plan:
    subject: Subject
    documents: int
    slices: int  # of steady work
    slice_seconds: float
    repetitions: int  # of one-shot work
    revisions: int  # of the document with a long history
    edits: int  # of the document whose history is weighed
    members: int = 1  # whose feeds are open at once
    calm_seconds: float = 0  # the longest wait for an idle machine

    def calm_down(self) -> None:
        """Wait for what servers still do in the background, which another's turn would pay for."""
        deadline, cores = time.monotonic() + self.calm_seconds, os.cpu_count() or 1
        while time.monotonic() < deadline and _UPTIME.exists():
            before = _idle_seconds()
            time.sleep(_LOOK_SECONDS)
            if _idle_seconds() - before > (cores - 0.25) * _LOOK_SECONDS:
                return

    def calmly(self, turns: Turns) -> Turns:
        for measurement in turns:
            yield measurement
            self.calm_down()

    def sliced(self, one_slice: Callable[[], Measurement]) -> Turns:
        return (one_slice() for _ in range(self.slices))


def in_turn(plan: Plan, reference: Turns, others: Sequence[Turns]) -> list[list[Trial]]:
    """The trials of the reference, and then those of each of the others."""
    turns = list(zip(*map(plan.calmly, [reference, *others]), strict=True))
    return [[Trial(turn[n], turn[0].rate) for turn in turns] for n in range(1 + len(others))]


def _idle_seconds() -> float:
    return float(_UPTIME.read_text().split()[1])


def timed(work: Callable[..., _T], *arguments: object) -> tuple[_T, float]:
    """What the work returns, and the seconds that it took."""
    began = time.perf_counter()
    return work(*arguments), time.perf_counter() - began


def p99_ms(seconds: Sequence[float]) -> float:
    return 1000 * sorted(seconds)[len(seconds) * 99 // 100]
