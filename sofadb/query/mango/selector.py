"""Mango selectors, parsed into a tree of tests.

As in CouchDB, a test of a missing field fails even when it is negated, except for `$exists`. So
`$not` and `$nor` are pushed down to the tests.
"""

import re
from collections.abc import Callable
from typing import TypeAlias

import msgspec

from sofadb.errors import BadRequest, TooLarge
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT
from sofadb.query.mango import patterns
from sofadb.query.mango.operators import predicate

Field: TypeAlias = tuple[str, ...]

_DOT = re.compile(r"(?<!\\)\.")
_NESTED = ("$elemMatch", "$allMatch", "$keyMapMatch")
_MAX_DEPTH = 100
MAX_SIZE = 200_000
"""Each condition counts one, and one for each step of its field. A `$regex` counts 100 or more."""


class Test(msgspec.Struct, frozen=True):
    field: Field
    operator: str
    argument: Json
    negated: bool
    check: Callable[[Json], bool]
    classic: bool

    def matches(self, doc: Json) -> bool:
        value = value_at(doc, self.field)
        # To CouchDB, a path that runs into anything but an object neither exists nor is missing.
        if value is ABSENT and (
            self.operator != "$exists" or (self.classic and not _ends_in_object(doc, self.field))
        ):
            return False
        return self.check(value) != self.negated


class Group(msgspec.Struct, frozen=True):
    needs_all: bool
    parts: list["Selector"]

    def matches(self, doc: Json) -> bool:
        return (all if self.needs_all else any)(part.matches(doc) for part in self.parts)


Selector: TypeAlias = Test | Group


def parse_field(text: str) -> Field:
    if text.count(".") > MAX_SIZE:
        raise _too_large()
    return tuple(part.replace("\\.", ".").replace("\\$", "$") for part in _DOT.split(text))


def value_at(value: Json, field: Field) -> Json:
    for key in field:
        if type(value) is dict:
            value = value.get(key, ABSENT)
        elif type(value) is list and key.isdecimal() and len(key) < 10 and int(key) < len(value):
            value = value[int(key)]
        else:
            return ABSENT
    return value


def _ends_in_object(value: Json, field: Field) -> bool:
    for key in field:
        if (inner := value_at(value, (key,))) is ABSENT:
            break
        value = inner
    return type(value) is dict


def parse_selector(selector: Json, classic: bool = False) -> Selector:
    """`classic` follows CouchDB in the corners that docs/queries.md lists."""
    if type(selector) is not dict:
        raise BadRequest("the selector must be a JSON object", "invalid_selector_json")
    try:
        parsed = _Parser(classic).parse(selector, (), False, 0) if selector else Group(True, [])
    except RecursionError:
        raise BadRequest("a value in the selector is nested too deeply") from None
    if isinstance(parsed, Test) and not parsed.field:
        raise BadRequest(f"{parsed.operator} needs a field to test", "invalid_selector")
    return parsed


def spelled_out(selector: Selector) -> Object:
    """The same selector with every operator named, as CouchDB stores one."""
    if isinstance(selector, Group):
        return {"$and" if selector.needs_all else "$or": list(map(spelled_out, selector.parts))}
    condition = {selector.operator: selector.argument}
    if selector.negated:
        condition = {"$not": condition}
    path = ".".join(re.sub(r"\.|^\$", r"\\\g<0>", key) for key in selector.field)
    return {path: condition} if selector.field else condition


class _Parser:
    """Keeps count, since a condition takes far more memory than its JSON does."""

    def __init__(self, classic: bool) -> None:
        self._classic = classic
        self._size = self._nesting = 0

    def _count(self, size: int) -> None:
        self._size += size
        if self._size > MAX_SIZE:
            raise _too_large()

    def parse(self, value: Json, field: Field, negated: bool, depth: int) -> Selector:
        if depth > _MAX_DEPTH:
            raise BadRequest(f"the selector is nested more than {_MAX_DEPTH} levels deep")
        if type(value) is not dict or not value:
            return self._operator("$eq", value, field, negated, depth)
        parts = [
            self._operator(key, inner, field, negated, depth + 1)
            if key.startswith("$")
            else self.parse(inner, field + parse_field(key), negated, depth + 1)
            for key, inner in value.items()
        ]
        return parts[0] if len(parts) == 1 else Group(not negated, parts)

    def _operator(
        self, name: str, argument: Json, field: Field, negated: bool, depth: int
    ) -> Selector:
        def inner(value: Json, at: Field, flipped: bool) -> Selector:
            # CouchDB reads an empty clause as a comparison with {}, which no document passes.
            if value == {} and not (at or flipped or name == "$or" or self._classic):
                self._count(1)
                return Group(True, [])
            return self.parse(value, at, flipped, depth)

        self._count(1 + len(field))
        if self._classic and "" in field:
            raise BadRequest("a field's name, or a step of it, is empty", "invalid_field_name")
        if name == "$regex" and type(argument) is str:
            self._count(100 + patterns.size(argument) // 2)
        if name in ("$and", "$or", "$nor"):
            if type(argument) is not list:
                raise BadRequest(f"{name} takes an array of selectors", "bad_arg")
            flipped = negated != (name == "$nor")
            parts = [inner(each, field, flipped) for each in argument]
            # An empty list is no condition, whichever the operator.
            return Group((name == "$and") != flipped or not parts, parts)
        if name == "$not" or name in _NESTED:
            if type(argument) is not dict:
                raise BadRequest(f"{name} takes a selector", "bad_arg")
            if name == "$not" and not (self._classic and self._nesting):
                return inner(argument, field, not negated)
            if name == "$not":
                # Within an array's elements, CouchDB's $not does pass a missing field.
                opposite = inner(argument, field, False)
                return Test((), name, argument, not negated, opposite.matches, True)
            self._nesting += 1
            check = _nested(name, inner(argument, (), False))
            self._nesting -= 1
        else:
            check = predicate(name, argument, field == ("_id",), self._classic)
        return Test(field, name, argument, negated, check, self._classic)


def _too_large() -> TooLarge:
    return TooLarge(f"the selector's conditions and their fields come to more than {MAX_SIZE}")


def _nested(name: str, inside: Selector) -> Callable[[Json], bool]:
    kind = dict if name == "$keyMapMatch" else list
    combine = all if name == "$allMatch" else any
    return lambda value: type(value) is kind and bool(value) and combine(map(inside.matches, value))


def required_tests(selector: Selector) -> list[Test]:
    """Tests that every matching document passes."""
    if isinstance(selector, Test):
        return [selector]
    if selector.needs_all or len(selector.parts) == 1:
        return [test for part in selector.parts for test in required_tests(part)]
    return []


def fields_of(selector: Selector) -> list[Field]:
    if isinstance(selector, Test):
        return [selector.field]
    return [field for part in selector.parts for field in fields_of(part)]


def requires(selector: Selector, field: Field) -> bool:
    """Whether every matching document has the field. CouchDB sees that only where it is named."""
    if isinstance(selector, Test):
        absent = selector.operator == "$exists" and selector.argument == selector.negated
        tested = selector.field if selector.classic else selector.field[: len(field)]
        return not absent and tested == field
    each = [requires(part, field) for part in selector.parts] or [False]
    return any(each) if selector.needs_all else all(each)
