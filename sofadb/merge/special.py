"""The merges that only a rule asks for. Each gives `ABSENT` for values of the wrong type."""

import math
import re
from collections.abc import Hashable
from datetime import UTC, datetime, timedelta

from sofadb.jsontext import Json
from sofadb.merge.diff3 import Settle, diff3
from sofadb.merge.order import weave
from sofadb.merge.values import ABSENT, is_number, token

_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_WORD = re.compile(r"\s+|\S+")
_LARGEST_INTEGER = 10**4299
_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)", re.ASCII | re.I)
_EPOCH = datetime.fromtimestamp(0, UTC)
_MILLISECOND = timedelta(milliseconds=1)


def counter(base: Json, older: Json, newer: Json) -> Json:
    base = 0 if base is ABSENT else base
    if not all(map(is_number, (base, older, newer))):
        return ABSENT
    try:
        total = older + (newer - base)
    except OverflowError:
        return ABSENT
    writable = abs(total) < _LARGEST_INTEGER if type(total) is int else math.isfinite(total)
    return total if writable else ABSENT


def extreme(rule: str, older: Json, newer: Json) -> Json:
    if not (is_number(older) and is_number(newer)) and not type(older) is type(newer) is str:
        return ABSENT
    return max(newer, older) if rule == "max" else min(newer, older)


def instant(value: Json) -> float | None:
    """A number as it is, or an RFC 3339 time in milliseconds."""
    if is_number(value):
        number: float = value
        return number
    if type(value) is not str or not _TIME.fullmatch(value):
        return None
    text = value.upper()
    leap = text[17:19] == "60"
    try:
        time = datetime.fromisoformat(f"{text[:17]}59{text[19:]}" if leap else text)
    except ValueError:
        return None
    return (time - _EPOCH) / _MILLISECOND + 1000 * leap


def later(older: Json, newer: Json) -> Json:
    """A time beats anything else."""
    ours, theirs = instant(older), instant(newer)
    if ours is None:
        return ABSENT if theirs is None else newer
    return older if theirs is None or ours > theirs else newer


def members(base: list[Json], older: list[Json], newer: list[Json]) -> list[Json]:
    """A set: what either side added, and what neither removed."""
    was, ours, theirs = ({token(item): item for item in side} for side in (base, older, newer))
    order = weave([key for key in theirs if key in ours], ours, theirs)
    items = ours | theirs
    return [items[key] for key in order if key not in was or (key in ours and key in theirs)]


def both_insertions(older: list[Hashable], newer: list[Hashable]) -> list[Hashable]:
    """Two insertions at one place, the older first. What they start or end with alike is one."""
    shorter, start, end = min(len(older), len(newer)), 0, 0
    while start < shorter and older[start] == newer[start]:
        start += 1
    while start + end < shorter and older[-1 - end] == newer[-1 - end]:
        end += 1
    return older[: len(older) - end] + newer[start:]


def text(base: Json, older: Json, newer: Json, clash: Settle[str]) -> Json:
    """By line, and where both sides changed the same lines, by word."""
    sides = "" if base is ABSENT else base, older, newer
    if any(type(side) is not str for side in sides):
        return ABSENT

    def by_word(*regions: list[str]) -> list[str]:
        was, ours, theirs = (_WORD.findall("".join(lines)) for lines in regions)
        return diff3(was, ours, theirs, clash)

    was, ours, theirs = (_LINE.findall(side) for side in sides)
    return "".join(diff3(was, ours, theirs, by_word))
