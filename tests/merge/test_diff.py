import random

import pytest

from sofadb.merge.diff import diff


def patched(base, side, hunks):
    result, done = [], 0
    for hunk in hunks:
        assert hunk.start > done or hunk is hunks[0], "hunks must not touch"
        result += base[done : hunk.start] + side[hunk.side_start : hunk.side_end]
        done = hunk.end
    return result + base[done:]


def cost(hunks):
    return sum(h.end - h.start + h.side_end - h.side_start for h in hunks)


def longest_common(a, b):
    row = [0] * (len(b) + 1)
    for x in a:
        last, row = row, [0]
        for j, y in enumerate(b):
            row.append(last[j] + 1 if x == y else max(last[j + 1], row[j]))
    return row[-1]


def test_a_short_diff_is_right_and_shortest():
    rng = random.Random(1)
    for _ in range(2000):
        base, side = (rng.choices("abc", k=rng.randrange(10)) for _ in "12")
        hunks = diff(base, side)
        assert patched(base, side, hunks) == side
        assert cost(hunks) == len(base) + len(side) - 2 * longest_common(base, side)


def test_many_edits_among_distinct_items_stay_separate():
    base = list(range(20_000))
    side = [-item if item % 10 == 5 else item for item in base]
    hunks = diff(base, side)
    assert len(hunks) == 2000
    assert patched(base, side, hunks) == side


class Counted(int):
    comparisons = 0
    __hash__ = int.__hash__

    def __eq__(self, other):
        Counted.comparisons += 1
        return int.__eq__(self, other)


@pytest.mark.parametrize("ones", [0.5, 0.001])
def test_repeated_values_cost_a_linear_number_of_comparisons(ones):
    rng, size = random.Random(2), 10_000
    base, side = ([Counted(rng.random() < ones) for _ in range(size)] for _ in "12")
    Counted.comparisons = 0
    hunks = diff(base, side)
    assert Counted.comparisons < 60 * size
    assert patched(base, side, hunks) == side
