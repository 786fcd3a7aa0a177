"""JSON's equality: `true` is not `1`, `null` is not absent, `1` is `1.0`, key order is nothing."""

import json
from collections.abc import Hashable
from typing import Any, Final

from sofadb.jsontext import Json, encode


class _Absent:
    """Stands for a value that is not there, which differs from None. Test it with `is`."""

    def __repr__(self) -> str:
        return "ABSENT"

    def __reduce__(self) -> str:
        return "ABSENT"


ABSENT: Final[Any] = _Absent()
"""Stands for the value of a key, or an item, that is not there."""


def same(a: Json, b: Json) -> bool:
    if a is b:
        return True
    if a != b:
        return False
    # Python's equality is JSON's, except that it takes booleans for numbers.
    if type(a) is not dict and type(a) is not list:
        return (type(a) is bool) == (type(b) is bool)
    if encode(a) == encode(b):
        return True
    pairs = [(a, b)]
    while pairs:
        a, b = pairs.pop()
        kind = type(a)
        if kind is dict:
            pairs.extend((value, b[key]) for key, value in a.items())
        elif kind is list:
            pairs.extend(zip(a, b, strict=True))
        elif (kind is bool) != (type(b) is bool):
            return False
    return True


def canonical(value: Json) -> bytes:
    """One spelling for all equal values. Join ids hash it, so it must never change."""
    return _spell(_whole_numbers(value)).encode()


def token(value: Json) -> Hashable:
    """A hashable stand-in: two values have equal tokens exactly when they are the same."""
    plain = type(value) is str or (is_number(value) and -(2**53) < value < 2**53)
    return value if plain else canonical(value)


def is_number(value: Json) -> bool:
    return type(value) is int or type(value) is float


_spell = json.JSONEncoder(sort_keys=True, separators=(",", ":"), check_circular=False).encode


def _whole_numbers(value: Json) -> Json:
    kind = type(value)
    if kind is dict:
        return dict(zip(value, map(_whole_numbers, value.values()), strict=True))
    if kind is list:
        return list(map(_whole_numbers, value))
    return int(value) if kind is float and value.is_integer() else value
