"""What each of Mango's condition operators asks of a value."""

import math
import operator
import re
from collections.abc import Callable

import regex

from sofadb.errors import BadRequest
from sofadb.jsontext import Json
from sofadb.merge.values import ABSENT, is_number, same, token
from sofadb.query.collation import collate

Predicate = Callable[[Json], bool]

COMPARISONS = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}
REGEX_SECONDS = 0.5
_MAX_REGEX_SIZE = 100_000
_TYPES = {
    "null": (type(None),),
    "boolean": (bool,),
    "number": (int, float),
    "string": (str,),
    "array": (list,),
    "object": (dict,),
}


def predicate(name: str, argument: Json, raw: bool) -> Predicate:
    """With `raw`, strings compare by code point, which is the order that ids are kept in."""

    def expect(right: bool, what: str) -> None:
        if not right:
            raise BadRequest(f"{name} takes {what}", "bad_arg")

    if name in ("$eq", "$ne"):
        return lambda value: same(value, argument) == (name == "$eq")
    if name in COMPARISONS:
        return _comparison(name, argument, raw)
    if name in ("$in", "$nin", "$all"):
        expect(type(argument) is list, "an array")
        return _membership(name, argument)
    if name == "$exists":
        expect(type(argument) is bool, "true or false")
        return lambda value: (value is not ABSENT) is argument
    if name == "$type":
        expect(type(argument) is str and argument in _TYPES, f"one of {', '.join(_TYPES)}")
        return lambda value: type(value) in _TYPES[argument]
    if name == "$size":
        expect(type(argument) is int and argument >= 0, "a whole number")
        return lambda value: type(value) is list and len(value) == argument
    if name == "$mod":
        pair = type(argument) is list and list(map(type, argument)) == [int, int]
        expect(pair and argument[0] != 0, "[divisor, remainder], in integers")
        return lambda value: type(value) is int and _remainder(value, argument[0]) == argument[1]
    if name in ("$regex", "$beginsWith"):
        expect(type(argument) is str, "a string")
        if name == "$regex":
            return _searcher(argument)
        return lambda value: type(value) is str and value.startswith(argument)
    raise BadRequest(f"there is no operator {name!r:.80}", "invalid_operator")


def _comparison(name: str, argument: Json, raw: bool) -> Predicate:
    compare = COMPARISONS[name]
    if raw and type(argument) is str:
        return lambda value: type(value) is str and compare(value, argument)
    bound, numeric = collate(argument), is_number(argument)

    def holds(value: Json) -> bool:
        # Numbers are in the same order either way, and collating them is slow.
        if numeric and is_number(value):
            return bool(compare(value, argument))
        return bool(compare(collate(value), bound))

    return holds


def _membership(name: str, argument: list[Json]) -> Predicate:
    wanted = set(map(token, argument))
    if name == "$all":
        return lambda value: (
            type(value) is list
            and bool(wanted)
            and (wanted <= set(map(token, value)) or wanted == {token(value)})
        )

    def absent(value: Json) -> bool:
        return wanted.isdisjoint(map(token, value if type(value) is list else [value]))

    return absent if name == "$nin" else lambda value: not absent(value)


def _remainder(value: int, divisor: int) -> int:
    """It has the sign of the value, as in Erlang."""
    return abs(value) % abs(divisor) * (-1 if value < 0 else 1)


def regex_size(pattern: str) -> int:
    """Raises if it is too large to compile."""
    # Counted repeats are unrolled when compiled, and multiply where groups nest them.
    if len(pattern) <= 2000:
        counts = [max(1, int(text)) for text in re.findall(r"\{\s*(\d{1,20})", pattern)]
        size = math.prod(counts) if re.search(r"\)\s*\{", pattern) else sum(counts)
        if size <= _MAX_REGEX_SIZE:
            return len(pattern) + size
    raise BadRequest("$regex is too large", "bad_arg")


def _searcher(pattern: str) -> Predicate:
    try:
        search = regex.compile(pattern, cache_pattern=False).search
    except Exception as error:
        raise BadRequest(f"$regex is not valid: {error}", "bad_arg") from None

    def matches(value: Json) -> bool:
        if type(value) is not str:
            return False
        try:
            return bool(search(value, concurrent=True, timeout=REGEX_SECONDS))
        except (TimeoutError, MemoryError):
            reason = f"$regex ran for over {REGEX_SECONDS} s on one value"
            raise BadRequest(reason, "timeout") from None

    return matches
