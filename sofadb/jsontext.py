"""JSON text: measuring and reading what comes from outside, and splicing what is encoded."""

import codecs
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias, TypeVar

import msgspec

from sofadb.errors import BadRequest
from sofadb.wording.shapes import misfit
from sofadb.wording.syntax import bad_encoding, bad_json, place_in

Json: TypeAlias = Any
Object: TypeAlias = dict[str, Any]
T = TypeVar("T")

encode = msgspec.json.Encoder().encode
decode = msgspec.json.Decoder().decode

_NOT_PUNCTUATION = bytes(set(range(256)) - set(b'[]{},:"'))
_SLICE_BYTES = 128 << 10
"""Short enough for a thread to give up the interpreter's lock every few milliseconds."""


class Quoting(NamedTuple):
    """Where a piece of text ends: in a string or not, and whether half way through an escape."""

    in_string: bool = False
    in_escape: bool = False


def punctuation(piece: bytes, before: Quoting) -> tuple[bytes, int, Quoting]:
    """The brackets, commas and colons outside strings, the number of quotes, and where it ends."""
    if before.in_escape:
        piece = b"\\" + piece
    if b"\\" in piece:
        piece = piece.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = piece.translate(None, _NOT_PUNCTUATION)
    quotes = marks.count(b'"')
    # Two quotes in a row change nothing, and most strings come to that.
    outside = b"".join(marks.replace(b'""', b"").split(b'"')[before.in_string :: 2])
    return outside, quotes, Quoting(before.in_string != (quotes % 2 == 1), piece.endswith(b"\\"))


def count_values(text: bytes | memoryview, limit: int) -> int:
    """How many values `text` holds, without building them. It stops once past `limit`.

    A member of an object counts once, and an empty array or object twice.
    """
    return _first_past(limit, (values for values, _ in _measures(text)))


def least_bytes(text: bytes | memoryview, limit: int) -> int:
    """Its compact size if all strings were empty and all numbers one digit. Stops past `limit`."""
    return _first_past(limit, (size for _, size in _measures(text)))


def _first_past(limit: int, totals: Iterator[int]) -> int:
    total = 0
    for total in totals:
        if total > limit:
            break
    return total


def _measures(text: bytes | memoryview) -> Iterator[tuple[int, int]]:
    """The running totals of `count_values` and `least_bytes`."""
    quoting, commas, colons, containers, quotes = Quoting(), 0, 0, 0, 0
    for start in range(0, len(text), _SLICE_BYTES):
        marks, more, quoting = punctuation(bytes(text[start : start + _SLICE_BYTES]), quoting)
        commas += marks.count(b",")
        colons += marks.count(b":")
        containers += marks.count(b"[") + marks.count(b"{")
        quotes += more
        digits = max(0, commas - containers - (quotes // 2 - colons))
        yield 1 + commas + containers, commas + colons + 2 * containers + quotes + digits


def to_utf8(text: bytes, what: str) -> bytes:
    """Drop a byte-order mark, and recode UTF-16 or UTF-32."""
    if text.startswith(b'{"'):
        return text
    encoding = json.detect_encoding(text)
    if encoding == "utf-8":
        return text
    if encoding == "utf-8-sig":
        return text[len(codecs.BOM_UTF8) :]
    try:
        return text.decode(encoding).encode()
    except UnicodeError:
        raise BadRequest(bad_encoding(what, encoding)) from None


def parse(text: bytes | msgspec.Raw, what: str, excerpt: bool = False) -> Json:
    """Decode UTF-8 JSON from outside. `what` names it in an error.

    An `excerpt` is from a file, whose own line numbers must not be taken for its.
    """
    try:
        return decode(text)
    except (ValueError, RecursionError) as error:
        raise BadRequest(_explained(error, Any, bytes(text), what, excerpt)) from None


def parse_as(shape: type[T], text: bytes | msgspec.Raw, what: str) -> T:
    """Like `parse`, for JSON that must have a shape."""
    try:
        return msgspec.json.decode(text, type=shape)
    except (ValueError, RecursionError) as error:
        raise BadRequest(_explained(error, shape, bytes(text), what)) from None


def _explained(error: Exception, shape: Any, text: bytes, what: str, excerpt: bool = False) -> str:
    if isinstance(error, RecursionError):
        return f"{what} is nested too deeply: use fewer levels"
    if not text.strip():
        return f"{what} is empty, and must be JSON"
    if isinstance(error, msgspec.ValidationError):
        value = None
        # The value only serves to name a key, which is not worth much memory.
        if len(text) <= _SLICE_BYTES:
            with suppress(ValueError, RecursionError):
                value = decode(text)
        return misfit(error, shape, value, what)
    at = "at its" if excerpt else "at"
    try:
        text.decode()
    except UnicodeDecodeError as bad:
        return f"{what} is not valid UTF-8 {at} {place_in(text, bad.start)}: write it in UTF-8"
    place, advice = bad_json(error, text)
    return f"{what} is not valid JSON {at} {place}: {advice}"


def nested_deeper(value: Json, text: bytes, limit: int) -> bool:
    """Whether `value`, whose encoding is `text`, has more than `limit` levels."""
    # Each level needs a bracket. `replace` counts them several times as fast as `count` does.
    if len(text) - len(text.replace(b"{", b"").replace(b"[", b"")) <= limit:
        return False
    level = [value]
    for _ in range(limit):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) is dict or type(child) is list
        ]
        if not level:
            return False
    return True


def splice(first: bytes, second: bytes) -> bytes:
    """One encoded object with the members of two."""
    if len(first) == 2 or len(second) == 2:
        return second if len(first) == 2 else first
    return b"%b,%b" % (first[:-1], second[1:])
