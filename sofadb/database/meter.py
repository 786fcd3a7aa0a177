"""Counting writes and timing merges, in plain numbers that cost nothing until they are read."""

import time
from bisect import bisect_left
from collections import Counter

from sofadb.errors import SofaError
from sofadb.history.graph import Decision
from sofadb.history.merger import Merger, MergeResult
from sofadb.history.revision import Revision
from sofadb.history.writers import Writers

MERGE_BOUNDS = (0.0001, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, float("inf"))


class Meter:
    """What one catalog has done since it was opened."""

    def __init__(self) -> None:
        self.writes = Counter(dict.fromkeys(("ok", "merged", "synced", "conflict", "deleted"), 0))
        self.merges = [0] * len(MERGE_BOUNDS)
        """How many took longer than the bound before, and no longer than their own."""
        self.merge_seconds = 0.0

    def counted(self, outcomes: list[Decision | SofaError]) -> list[Decision | SofaError]:
        for each in outcomes:
            self.writes[each.error if isinstance(each, SofaError) else each.status] += 1
        return outcomes

    def merged_in(self, seconds: float) -> None:
        self.merges[bisect_left(MERGE_BOUNDS, seconds)] += 1
        self.merge_seconds += seconds


class TimedMerger(Merger, frozen=True, gc=False, kw_only=True):
    """The clock is here so that `history` needs none."""

    meter: Meter

    async def merge(
        self, base: Revision, older: Revision, newer: Revision, writers: Writers | None = None
    ) -> MergeResult:
        start = time.perf_counter()
        try:
            return await super().merge(base, older, newer, writers)
        finally:
            self.meter.merged_in(time.perf_counter() - start)
