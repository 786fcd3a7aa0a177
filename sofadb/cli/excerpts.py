"""Two long texts, cut down to the places where they differ. difflib would be quadratic."""

from collections.abc import Iterator

_WIDTH = 100
_CONTEXT = 20
_LONGEST_DIFFERENCE = 400
_ANCHOR = 16
"""This many equal characters end a difference."""
_REACH = 10_000


def beginning(text: str) -> str:
    return text[:_WIDTH] + "..." * (len(text) > _WIDTH)


def excerpts(one: str, other: str) -> tuple[str, str]:
    if max(len(one), len(other)) <= _WIDTH or one == other:
        return beginning(one), beginning(other)
    ours, theirs = zip(*_differences(one, other), strict=True)
    return "".join(_cut(one, ours)), "".join(_cut(other, theirs))


def _cut(text: str, differences: tuple[slice, ...]) -> Iterator[str]:
    done = 0
    for place in differences:
        yield _shortened(text[done : place.start], _CONTEXT if done else 0, _CONTEXT)
        yield _shortened(text[place], _LONGEST_DIFFERENCE - _CONTEXT, _CONTEXT)
        done = place.stop
    yield _shortened(text[done:], _CONTEXT, 0)


def _shortened(text: str, head: int, tail: int) -> str:
    fits = len(text) <= head + len("...") + tail
    return text if fits else f"{text[:head]}...{text[len(text) - tail :]}"


def _differences(one: str, other: str) -> Iterator[tuple[slice, slice]]:
    i = j = 0
    while True:
        for step in (256, 1):
            while i < len(one) and one[i : i + step] == other[j : j + step]:
                i, j = min(i + step, len(one)), min(j + step, len(other))
        if i == len(one) and j == len(other):
            return
        next_i, next_j = _in_step_again(one, other, i, j)
        yield slice(i, next_i), slice(j, next_j)
        i, j = next_i, next_j


def _in_step_again(one: str, other: str, i: int, j: int) -> tuple[int, int]:
    """The nearest places from which both go on alike. Their ends are such places."""
    ours: dict[str, int] = {}
    theirs: dict[str, int] = {}
    for ahead in range(_REACH):
        a, b = min(i + ahead, len(one)), min(j + ahead, len(other))
        mine, yours = one[a : a + _ANCHOR], other[b : b + _ANCHOR]
        if mine == yours:
            return a, b
        if mine in theirs:
            return a, theirs[mine]
        if yours in ours:
            return ours[yours], b
        ours.setdefault(mine, a)
        theirs.setdefault(yours, b)
    # A very long insertion or removal: look for how the other side goes on.
    if (found := other.find(one[i + _ANCHOR : i + 2 * _ANCHOR], j)) > j:
        return min(i + _ANCHOR, len(one)), found
    if (found := one.find(other[j + _ANCHOR : j + 2 * _ANCHOR], i)) > i:
        return found, min(j + _ANCHOR, len(other))
    return len(one), len(other)
