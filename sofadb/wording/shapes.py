"""A value that lacks the shape it must have.

msgspec says where it stopped, and the type says what belongs there. A pattern is no help to a
reader, so a type that has one also has a `description` in its `Meta`, which completes "must be".
Values are not quoted, since one may be a password.
"""

import ast
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec
from msgspec import inspect

from sofadb.wording.words import KINDS, counted, listed, quoted, suggestion

_PLACE = re.compile(r" - at (`key` in )?`\$((?:\.\w+|\[\d{1,18}\]|\[\.\.\.\])*)`\Z")
_STEP = re.compile(r"\.(\w+)|\[(\d+)\]|\[\.\.\.\]")
_FIELD = re.compile(r"Object (contains unknown|missing required) field `(.*)`\Z", re.DOTALL)
_CHOICE = re.compile(r"Invalid enum value (['\"].{0,200})\Z")
_GOT = re.compile(r"Expected `[^`]*`, got `(\w+)`\Z")
_MOST = re.compile(r"Expected `int` <= (\d+)\Z")
_VAST = 2**53
"""A bound this high is mentioned only to someone who has passed it."""
_GIVEN = KINDS | {
    "bool": KINDS["boolean"],
    "date": "a date",
    "datetime": "a date",
    "float": KINDS["number"],
    "int": KINDS["number"],
    "str": KINDS["string"],
    "time": "a time",
}


def misfit(error: Exception, shape: Any, value: object, what: str, name: str = "") -> str:
    """Why msgspec refused `value` as `shape`. It is `what`, or else the field `name` of that.

    The value only serves to name keys, which msgspec does not. With None they show as `*`.
    """
    cause, steps, is_key = str(error), "", False
    if place := _PLACE.search(cause):
        cause, steps, is_key = cause[: place.start()], place[2], bool(place[1])
    path, shape, value = _follow(steps, name, shape, value)
    subject = f"{what}: {path}" if path else what
    if field := _FIELD.match(cause):
        fields = _fields(shape)
        if field[1] == "contains unknown":
            return f"{subject} {no_such_field(field[2], list(fields))}"
        return f"{subject} needs {quoted(field[2])}, which is {_wanted(fields.get(field[2]))}"
    if "out of range" in cause:
        limit = f"{sys.get_int_max_str_digits()} digits" if "Integer" in cause else "1.7e308"
        return f"{subject} holds a number that is too large (over {limit}): write it as text"
    if is_key:
        return f"{subject} has a key that is not {_wanted(_entries(shape)[0])}"
    return f"{subject} must be {_wanted(shape)}{_instead(cause, shape)}"


def no_such_field(name: str, known: list[str]) -> str:
    hint = suggestion(name, known) or f": it takes only {listed(known, 'and')}"
    return f"cannot have {quoted(name)}{hint}"


def _instead(cause: str, shape: Any) -> str:
    if got := _GOT.match(cause):
        if got[1] == "float" and int in _choices(shape):
            return ", written without a point or an exponent"
        return f", not {_GIVEN[got[1]]}" if got[1] in _GIVEN else ""
    if (most := _MOST.match(cause)) and int(most[1]) >= _VAST:
        return f", and at most {most[1]}"
    if choice := _CHOICE.match(cause):
        literals = (get_args(each) for each in _choices(shape) if get_origin(each) is Literal)
        words = [word for values in literals for word in values if type(word) is str]
        return suggestion(ast.literal_eval(choice[1]), words)
    return ""


def _follow(steps: str, path: str, shape: Any, value: Any) -> tuple[str, Any, Any]:
    """The place as users write it, with the type and the value there."""
    for field, index in _STEP.findall(steps):
        key: str | None = field
        if index:
            number = int(index)
            path, shape = f"{path}[{index}]", _item(shape, number)
            value = value[number] if type(value) is list and number < len(value) else None
            continue
        if field:
            shape = _fields(shape).get(field, Any)
        else:
            shape = _entries(shape)[1]
            key = _key_at_fault(value, shape)
        if key is None or (key.isidentifier() and len(key) < 80):
            path = f"{path}.{key or '*'}".removeprefix(".")
        else:
            path += f"[{quoted(key)}]" if path else quoted(key)
        value = value.get(key) if type(value) is dict else None
    return path, shape, value


def _key_at_fault(members: object, shape: Any) -> str | None:
    decode = msgspec.json.Decoder(shape).decode
    with suppress(RecursionError, UnicodeError):
        for key, value in members.items() if isinstance(members, dict) else ():
            try:
                decode(msgspec.json.encode(value))
            except msgspec.ValidationError:
                return str(key)
    return None


def _choices(shape: Any) -> Iterator[Any]:
    """The bare members of a union. msgspec allows only one list and one object among them."""
    if get_origin(shape) is Annotated:
        yield from _choices(get_args(shape)[0])
    elif get_origin(shape) in (Union, UnionType):
        for each in get_args(shape):
            yield from _choices(each)
    else:
        yield shape


@lru_cache(256)
def _fields(shape: Any) -> dict[str, Any]:
    for each in _choices(shape):
        if isinstance(each, type) and issubclass(each, msgspec.Struct):
            return {field.encode_name: field.type for field in msgspec.structs.fields(each)}
    return {}


def _entries(shape: Any) -> tuple[Any, ...]:
    """The types of an object's keys and of its values."""
    return next((get_args(e) for e in _choices(shape) if get_origin(e) is dict), (Any, Any))


def _item(shape: Any, index: int) -> Any:
    for each in _choices(shape):
        origin, items = get_origin(each), get_args(each)
        if origin in (list, set, frozenset) or (origin is tuple and items[-1] is ...):
            return items[0]
        if hasattr(each, "_fields") or hasattr(each, "__struct_fields__"):
            items = tuple(get_type_hints(each, include_extras=True).values())
        if origin in (tuple, None) and index < len(items):
            return items[index]
    return Any


@lru_cache(256)
def _wanted(shape: Any) -> str:
    return listed(_phrases(inspect.type_info(shape or Any)))


def _phrases(kind: inspect.Type) -> list[str]:
    match kind:
        case inspect.Metadata():
            description = (kind.extra_json_schema or {}).get("description")
            return [description] if description else _phrases(kind.type)
        case inspect.UnionType():
            # Null only stands for leaving it out.
            return [each for one in kind.types for each in _phrases(one) if each != "null"]
        case inspect.LiteralType():
            return [quoted(each) for each in kind.values]
        case inspect.BoolType():
            return ["true", "false"]
        case inspect.NoneType():
            return ["null"]
        case inspect.IntType():
            return [KINDS["integer"] + _bounds(kind)]
        case inspect.FloatType():
            return [KINDS["number"] + _bounds(kind)]
        case inspect.StrType():
            return [KINDS["string"] + _size(kind.min_length, kind.max_length, "character")]
        case inspect.BytesType():
            return ["text in base64"]
        case inspect.CollectionType():
            return [KINDS["array"] + _size(kind.min_length, kind.max_length, "item")]
        case inspect.TupleType():
            return [f"a list of {counted(len(kind.item_types), 'item')}"]
        case inspect.NamedTupleType() | inspect.StructType(array_like=True):
            return [f"a list of the form [{', '.join(field.name for field in kind.fields)}]"]
        case inspect.DictType():
            return [KINDS["object"] + _size(kind.min_length, kind.max_length, "field")]
        case inspect.StructType():
            return [KINDS["object"]]
    return ["a JSON value"]


def _bounds(kind: inspect.IntType | inspect.FloatType) -> str:
    if max(kind.le or 0, kind.lt or 0) >= _VAST:
        kind = msgspec.structs.replace(kind, le=None, lt=None)
    if kind.ge is not None and kind.le is not None:
        return f" from {kind.ge} to {kind.le}"
    ends = {"above": kind.gt, "at least": kind.ge, "below": kind.lt, "at most": kind.le}
    said = [f"{words} {end}".removesuffix(".0") for words, end in ends.items() if end is not None]
    return f" that is {' and '.join(said)}" if said else ""


def _size(least: int | None, most: int | None, noun: str) -> str:
    if most is None:
        return f" of at least {counted(least, noun)}" if least else ""
    start = "" if least == most else f"{least} to " if least else "at most "
    return f" of {start}{counted(most, noun)}"
