"""JSON text: reading what comes from outside, and splicing what is already encoded."""

import codecs
import json
import re
import sys
from typing import Any, TypeAlias, TypeVar

import msgspec

from sofadb.errors import BadRequest

Json: TypeAlias = Any
Object: TypeAlias = dict[str, Any]
T = TypeVar("T")

encode = msgspec.json.Encoder().encode
decode = msgspec.json.Decoder().decode

_NOT_A_NUMBER = re.compile(rb"-?(NaN|Infinity)")
_BYTE = re.compile(r"\(byte (\d+)\)")


def encode_foreign(value: object) -> bytes:
    """Encode a value that may not be JSON, raising `ValueError`. `encode` writes NaN as null."""
    try:
        return json.dumps(value, allow_nan=False, ensure_ascii=False).encode()
    except (TypeError, RecursionError) as error:
        raise ValueError(str(error)) from None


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
    except UnicodeError as error:
        raise BadRequest(f"{what} looks like {encoding}, but is not: {error}") from None


def parse(text: bytes | msgspec.Raw, what: str) -> Json:
    """Decode UTF-8 JSON from outside. `what` names it in an error."""
    try:
        return decode(text)
    except (ValueError, RecursionError) as error:
        raise _explained(error, bytes(text), what) from None


def parse_as(shape: type[T], text: bytes | msgspec.Raw, what: str) -> T:
    """Like `parse`, for JSON that must have a shape."""
    try:
        return msgspec.json.decode(text, type=shape)
    except (ValueError, RecursionError) as error:
        raise _explained(error, bytes(text), what) from None


def _explained(error: Exception, text: bytes, what: str) -> BadRequest:
    if isinstance(error, RecursionError):
        return BadRequest(f"{what} is nested too deeply")
    if not text.strip():
        return BadRequest(f"{what} is empty; JSON was expected")
    cause = str(error)
    if "Integer value out of range" in cause:
        cause += f" (an integer may have {sys.get_int_max_str_digits()} digits)"
    if isinstance(error, msgspec.ValidationError):
        return BadRequest(f"{what}: {cause}")
    try:
        text.decode()
    except UnicodeDecodeError as bad:
        return BadRequest(f"{what} is not valid UTF-8 (byte {bad.start})")
    if (place := _BYTE.search(cause)) and (word := _NOT_A_NUMBER.match(text, int(place[1]))):
        cause = f"{word[1].decode()} is not a JSON number {place[0]}"
    elif "truncated" in cause:
        cause = f"it is truncated, or holds half a surrogate pair (byte {len(text)})"
    return BadRequest(f"{what} is not valid JSON: {cause}")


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
