"""Where in an index, or among the ids, the documents that a selector matches can lie."""

from collections.abc import Callable

from sofadb import jsontext
from sofadb.jsontext import Json
from sofadb.query.collation import AFTER, ARRAY, collate, stem
from sofadb.query.mango.operators import COMPARISONS
from sofadb.query.mango.selector import Field, Selector, Test
from sofadb.storage.contract import KeyRange, prefix_range

Ranges = list[KeyRange]
"""In order, and apart."""
Bound = Callable[[Test], Ranges | None]

EVERYTHING: Ranges = [(b"", AFTER)]


def ranges_of(selector: Selector, field: Field, bound: Bound) -> Ranges | None:
    """None if the field may be anywhere."""
    if isinstance(selector, Test):
        return bound(selector) if selector.field == field and not selector.negated else None
    parts = [ranges_of(part, field, bound) for part in selector.parts]
    if not (known := [ranges for ranges in parts if ranges is not None]):
        return None
    if selector.needs_all:
        return _common(known)
    return _union([each for ranges in known for each in ranges]) if known == parts else None


def has_one_place(value: Json) -> bool:
    """Equal objects may differ in the order of their keys, and so in their place."""
    return type(value) is str or b"{" not in jsontext.encode(value)


def collated(test: Test) -> Ranges | None:
    operator, argument = test.operator, test.argument
    if operator == "$beginsWith" and argument.isascii():
        return [(collate(argument), prefix_range(stem(argument))[1])]
    if operator == "$in" and has_one_place(argument):
        # An array matches if one of its items does.
        points = [(key, key + AFTER) for key in map(collate, argument)]
        return _union([*points, prefix_range(ARRAY)])
    if operator in COMPARISONS or (operator == "$eq" and has_one_place(argument)):
        return _compared(operator, collate(argument), AFTER)
    return None


def of_ids(test: Test) -> Ranges | None:
    if test.operator == "$in":
        ids = [each.encode() for each in test.argument if type(each) is str]
        return _union([(each, each + b"\0") for each in ids])
    if type(test.argument) is not str:
        return None
    return _compared(test.operator, test.argument.encode(), b"\0")


def _compared(operator: str, key: bytes, just_after: bytes) -> Ranges | None:
    found = {
        "$eq": (key, key + just_after),
        "$gt": (key + just_after, AFTER),
        "$gte": (key, AFTER),
        "$lt": (b"", key),
        "$lte": (b"", key + just_after),
        "$beginsWith": (key, key + AFTER),
    }.get(operator)
    return [found] if found else None


def _union(ranges: list[KeyRange]) -> Ranges:
    joined: Ranges = []
    for start, stop in sorted(ranges):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined


def _common(each: list[Ranges]) -> Ranges:
    """By halves, since taking one after another would go through a long list for each of them."""
    half = len(each) // 2
    return _intersection(_common(each[:half]), _common(each[half:])) if half else each[0]


def _intersection(ours: Ranges, theirs: Ranges) -> Ranges:
    shared: Ranges = []
    i = j = 0
    while i < len(ours) and j < len(theirs):
        (a, b), (c, d) = ours[i], theirs[j]
        if max(a, c) < min(b, d):
            shared.append((max(a, c), min(b, d)))
        i, j = (i + 1, j) if b < d else (i, j + 1)
    return shared
