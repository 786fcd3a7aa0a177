"""What each of Mango's condition operators asks of a value."""

import operator
from collections.abc import Callable, Hashable

from sofadb.errors import BadRequest
from sofadb.jsontext import Json
from sofadb.merge.values import ABSENT, is_number, token
from sofadb.query.collation import collate, collate_raw
from sofadb.query.mango import patterns

Predicate = Callable[[Json], bool]
Identity = Callable[[Json], Hashable]
"""Gives equal results for the values that count as equal."""

COMPARISONS = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}
_UNSUPPORTED = ("$text", "$where", "$near", "$nearSphere", "$geoWithin", "$geoIntersects")
_TYPES = {
    "null": (type(None),),
    "boolean": (bool,),
    "number": (int, float),
    "string": (str,),
    "array": (list,),
    "object": (dict,),
}


def predicate(name: str, argument: Json, of_id: bool, classic: bool) -> Predicate:
    """An id compares by code point, which is the order that ids are kept in."""

    def expect(right: bool, what: str, error: str = "bad_arg") -> None:
        if not right:
            raise BadRequest(f"{name} takes {what}", error)

    identity = token if of_id else collate if classic else _collate_unordered
    if name in ("$eq", "$ne"):
        equal = _equality(argument, identity)
        return equal if name == "$eq" else lambda value: not equal(value)
    if name in COMPARISONS:
        raw = of_id and (classic or type(argument) is str)
        return _comparison(name, argument, collate_raw if raw else collate)
    if name in ("$in", "$nin", "$all"):
        expect(type(argument) is list, "an array")
        return _membership(name, argument, token if name == "$all" else identity)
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
        expect(type(argument) is str, "a string", "invalid_operator")
        if name == "$regex":
            return patterns.searcher(argument, bytewise=classic)
        return lambda value: type(value) is str and value.startswith(argument)
    if name in _UNSUPPORTED:
        raise BadRequest(f"the operator {name} is not supported", "not_supported")
    raise BadRequest(f"there is no operator {name!r:.80}", "invalid_operator")


def _collate_unordered(value: Json) -> bytes:
    """A merge does not keep the order of an object's keys, so equality must not see it."""
    return collate(_in_key_order(value))


def _in_key_order(value: Json) -> Json:
    if type(value) is dict:
        return {key: _in_key_order(value[key]) for key in sorted(value)}
    return list(map(_in_key_order, value)) if type(value) is list else value


def _equality(argument: Json, identity: Identity) -> Predicate:
    kind, wanted = type(argument), identity(argument)
    if is_number(argument):
        return lambda value: value == argument and type(value) is not bool
    if kind is not str:
        return lambda value: type(value) is kind and identity(value) == wanted
    plain = argument.isascii() and argument.isprintable()

    def equal(value: Json) -> bool:
        if type(value) is not str:
            return False
        # ICU tells any two of these apart, and asking it is slow.
        if plain and value.isascii() and value.isprintable():
            return bool(value == argument)
        return identity(value) == wanted

    return equal


def _comparison(name: str, argument: Json, order: Callable[[Json], bytes]) -> Predicate:
    compare, bound, numeric = COMPARISONS[name], order(argument), is_number(argument)

    def holds(value: Json) -> bool:
        # Numbers are in the same order either way, and collating them is slow.
        if numeric and is_number(value):
            return bool(compare(value, argument))
        return bool(compare(order(value), bound))

    return holds


def _membership(name: str, argument: list[Json], identity: Identity) -> Predicate:
    def mark(value: Json) -> Hashable:
        return value if is_number(value) else identity(value)

    wanted = set(map(mark, argument))
    if name == "$all":
        return lambda value: (
            type(value) is list
            and bool(wanted)
            and (wanted <= set(map(mark, value)) or wanted == {mark(value)})
        )

    def absent(value: Json) -> bool:
        return wanted.isdisjoint(map(mark, value if type(value) is list else [value]))

    return absent if name == "$nin" else lambda value: not absent(value)


def _remainder(value: int, divisor: int) -> int:
    """It has the sign of the value, as in Erlang."""
    return abs(value) % abs(divisor) * (-1 if value < 0 else 1)
