"""diff3: changes to a sequence that neither overlap nor touch are both applied."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias, TypeVar

from sofadb.merge.diff import diff

T = TypeVar("T", bound=Hashable)

Settle: TypeAlias = Callable[[list[T], list[T], list[T]], list[T]]
"""Given the base's, the older and the newer items of a region that both changed, what stands."""


def diff3(base: list[T], older: list[T], newer: list[T], settle: Settle[T]) -> list[T]:
    merged: list[T] = []
    done = 0
    for start, end, ours, theirs in _regions(base, older, newer):
        was = base[start:end]
        merged += base[done:start]
        if ours in (was, theirs):
            merged += theirs
        else:
            merged += ours if theirs == was else settle(was, ours, theirs)
        done = end
    return merged + base[done:]


def _regions(
    base: Sequence[T], older: list[T], newer: list[T]
) -> Iterator[tuple[int, int, list[T], list[T]]]:
    """Each stretch of the base that a run of touching hunks covers, with both sides' items."""
    hunks = sorted(
        (hunk, side) for side, items in enumerate((older, newer)) for hunk in diff(base, items)
    )
    shift = [0, 0]
    at = 0
    while at < len(hunks):
        start = end = hunks[at][0].start
        older_start, newer_start = start + shift[0], start + shift[1]
        while at < len(hunks) and hunks[at][0].start <= end:
            hunk, side = hunks[at]
            end = max(end, hunk.end)
            shift[side] = hunk.side_end - hunk.end
            at += 1
        yield start, end, older[older_start : end + shift[0]], newer[newer_start : end + shift[1]]
