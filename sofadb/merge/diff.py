"""What changed between two sequences, found in time linear in their length.

Myers' algorithm gives the shortest difference but is quadratic at worst, so it runs on a budget.
Past the budget, items that occur once on each side anchor the comparison. A stretch that is still
too costly counts as replaced whole. That can turn a merge into a clash, and never loses a change.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

_STEPS = 50_000
_STEPS_PER_ITEM = 4


class Hunk(NamedTuple):
    """`base[start:end]` became `side[side_start:side_end]`."""

    start: int
    end: int
    side_start: int
    side_end: int


def diff(base: Sequence[Hashable], side: Sequence[Hashable]) -> list[Hunk]:
    """The hunks in order, with at least one unchanged item between any two."""
    hunks = _shortest(base, side, Hunk(0, len(base), 0, len(side)), _STEPS)
    if hunks is not None:
        return hunks
    hunks = []
    start = side_start = 0
    anchors = _anchors(base, side)
    for end, side_end in [*anchors, (len(base), len(side))]:
        if start < end or side_start < side_end:
            stretch = Hunk(start, end, side_start, side_end)
            found = _shortest(base, side, stretch, 8) if anchors else None
            hunks += [_trimmed(base, side, stretch)] if found is None else found
        start, side_start = end + 1, side_end + 1
    return hunks


def _trimmed(base: Sequence[Hashable], side: Sequence[Hashable], stretch: Hunk) -> Hunk:
    start, end, side_start, side_end = stretch
    while start < end and side_start < side_end and base[start] == side[side_start]:
        start, side_start = start + 1, side_start + 1
    while start < end and side_start < side_end and base[end - 1] == side[side_end - 1]:
        end, side_end = end - 1, side_end - 1
    return Hunk(start, end, side_start, side_end)


def _shortest(
    base: Sequence[Hashable], side: Sequence[Hashable], stretch: Hunk, budget: int
) -> list[Hunk] | None:
    """Myers' greedy search within `stretch`, or None when it outruns its budget."""
    budget += _STEPS_PER_ITEM * (
        stretch.end - stretch.start + stretch.side_end - stretch.side_start
    )
    stretch = start, end, side_start, side_end = _trimmed(base, side, stretch)
    if start == end or side_start == side_end:
        return [] if (start, side_start) == (end, side_end) else [stretch]
    # rounds[d][i] is how far into `base` d edits reach, when i of them are removals.
    rounds: list[list[int]] = []
    while budget > 0:
        edits, reach = len(rounds), []
        for removals in range(edits + 1):
            x = start if edits == 0 else _last_edit(rounds[-1], removals)[0]
            y = side_start + (x - start) + edits - 2 * removals
            while x < end and y < side_end and base[x] == side[y]:
                x, y, budget = x + 1, y + 1, budget - 1
            if x == end and y == side_end:
                return _retrace(rounds, removals, stretch)
            reach.append(x)
            budget -= 1
            if budget <= 0:
                break
        rounds.append(reach)
    return None


def _last_edit(before: list[int], removals: int) -> tuple[int, bool]:
    """Where the best edit after the round `before` lands in the base, and if it is a removal."""
    if removals == 0 or (removals < len(before) and before[removals - 1] < before[removals]):
        return before[removals], False
    return before[removals - 1] + 1, True


def _retrace(rounds: list[list[int]], removals: int, stretch: Hunk) -> list[Hunk]:
    hunks: list[Hunk] = []
    for edits in range(len(rounds), 0, -1):
        x, removed = _last_edit(rounds[edits - 1], removals)
        y = stretch.side_start + (x - stretch.start) + edits - 2 * removals
        hunk = Hunk(x - 1, x, y, y) if removed else Hunk(x, x, y - 1, y)
        if hunks and hunks[-1].start == x:
            later = hunks.pop()
            hunk = Hunk(hunk.start, later.end, hunk.side_start, later.side_end)
        hunks.append(hunk)
        removals -= removed
    return hunks[::-1]


def _anchors(base: Sequence[Hashable], side: Sequence[Hashable]) -> list[tuple[int, int]]:
    """The longest run of items that occur once in each sequence and keep their order."""
    in_base, in_side = Counter(base), Counter(side)
    places = {item: y for y, item in enumerate(side) if in_side[item] == in_base[item] == 1}
    pairs = [(x, places[item]) for x, item in enumerate(base) if item in places]
    tails: list[int] = []
    lengths = []
    for _, y in pairs:
        length = bisect_left(tails, y)
        tails[length : length + 1] = [y]
        lengths.append(length)
    run: list[tuple[int, int]] = []
    for pair, length in zip(reversed(pairs), reversed(lengths), strict=True):
        if length == len(tails) - 1 - len(run):
            run.append(pair)
    return run[::-1]
