"""The rules that are worth trying on a clash.

A rule that leaves no entry can still be wrong, so each must also fit what the values look like.
`counter` is never guessed: two changes to a price look just like two to a count.
"""

import re
from typing import NamedTuple

from sofadb.jsontext import Json
from sofadb.merge.clash import Path
from sofadb.merge.items import by_key
from sofadb.merge.rules import KEYED
from sofadb.merge.special import instant
from sofadb.merge.values import ABSENT, is_number

TIME_FIELD = "time_field"
_MAX_KEYS = 8
_TIME_OF_EDIT = re.compile(
    r"updat|modif|changed|edited|saved|written|touched|last.?(change|edit|write)"
    r"|^_?(mtime|timestamp|ts)$",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(r"(^|[_-])(?i:id|uuid|key|sku|code|name|slug)$|[a-z](Id|ID|Key)$")
_EARLIEST_NUMBER = 10**9
"""September 2001, in seconds. A smaller number is more likely a count of edits."""


class Sides(NamedTuple):
    base: Json
    older: Json
    newer: Json


def guesses(path: Path, sides: Sides) -> list[str]:
    present = [side for side in sides if side is not ABSENT]
    if sides.older is ABSENT or sides.newer is ABSENT:
        return []
    if all(type(side) is list for side in present):
        return ["list", *(KEYED + key for key in _keys(sides))]
    if all(instant(side) is not None for side in present):
        return [TIME_FIELD] if _is_time_of_edit(path[-1], sides) else []
    return ["text"] if all(type(side) is str for side in present) else []


def preference(rule: str) -> tuple[int, str]:
    """Among rules that settle as much, the one that assumes least comes first."""
    if rule in (KEYED + "id", KEYED + "_id"):
        # The default merge matches items by these, and `list` would stop that.
        return 0, rule
    if not rule.startswith(KEYED):
        return 1, rule
    return 2 if _IDENTIFIER.search(rule.removeprefix(KEYED)) else 3, rule


def _is_time_of_edit(name: str, sides: Sides) -> bool:
    """Both sides may also postpone a due date, and only its name tells that apart."""
    if any(is_number(side) and side < _EARLIEST_NUMBER for side in sides):
        return False
    was, *now = (None if side is ABSENT else instant(side) for side in sides)
    forward = was is None or all(time is not None and time > was for time in now)
    return forward and bool(_TIME_OF_EDIT.search(name))


def _keys(sides: Sides) -> list[str]:
    arrays = [] if sides.base is ABSENT else sides.base, sides.older, sides.newer
    first = next((items[0] for items in arrays if items), None)
    if type(first) is not dict:
        return []
    keys = [key for key in first if key and _identifies(key, arrays)]
    return sorted(keys, key=lambda key: preference(KEYED + key))[:_MAX_KEYS]


def _identifies(key: str, arrays: tuple[list[Json], ...]) -> bool:
    """A field that was edited is no key: matching by it would keep one item twice."""
    kinds = (str, int) if _IDENTIFIER.search(key) else (str,)
    indexes = by_key(arrays, key)
    if not indexes or any(type(item[key]) not in kinds for items in arrays for item in items):
        return False
    base, *edited = (index.keys() for index in indexes)
    return not any(base - side and side - base for side in edited)
