"""The limit on what decoding a request's JSON may build, checked on its text."""

import re

from sofadb import jsontext
from sofadb.errors import TooLarge
from sofadb.http.body.jsonstream import BODY, Keys, end_of_container
from sofadb.settings import Settings

_DOCUMENT_VALUES = 10
"""What a document counts as. Its own values are bounded by `max_document_bytes` instead."""
_JOINED_DOCUMENTS = 4
"""A join may be this many times as large as a document. More would not travel with its heads."""
_BEFORE_CONTAINER = re.compile(rb"\s*+:\s*+(?=[\[{])")


def may_hold_too_many(text: bytes, settings: Settings) -> bool:
    """No JSON has more values to the byte than `[],` over and over, which counts two."""
    return 2 * len(text) > 3 * settings.max_json_values


def check_values(
    text: bytes,
    settings: Settings,
    documents: Keys | None = None,
    extra_values: int = 0,
) -> None:
    """Raise if `text` holds more than `max_json_values` and `extra_values` together.

    `documents` matches the keys of values that the caller leaves raw, and decodes one at a time.
    """
    left, view = settings.max_json_values + extra_values, memoryview(text)
    if jsontext.count_values(view, left) <= left:
        return
    start = at = 0
    while left >= 0 and documents and (key := _next_key(text, at, documents)):
        left, at = left - _DOCUMENT_VALUES, key.end() - 1
        colon = _BEFORE_CONTAINER.match(text, key.end())
        # After a backslash, this is only the end of a longer key.
        if colon and text[key.start() - 1] != ord("\\"):
            left -= jsontext.count_values(view[start : colon.end()], left)
            start = at = end_of_container(text, colon.end()) or len(text)
            _check_document(view[colon.end() : start], settings)
    if jsontext.count_values(view[start:], left) > left:
        raise _too_many(settings)


def _next_key(text: bytes, start: int, keys: Keys) -> re.Match[bytes] | None:
    """Searches in steps, because a search holds the interpreter's lock."""
    size = 256
    while start < len(text):
        if key := keys.search(text, start, start + size):
            return key
        start, size = start + size, min(4 * size, 1 << 18)
    return None


def _check_document(text: memoryview, settings: Settings) -> None:
    room = _JOINED_DOCUMENTS * settings.max_document_bytes
    if len(text) > room and jsontext.least_bytes(text, room) > room:
        reason = f"a document is larger than {settings.max_document_bytes} bytes"
        raise TooLarge(f"{reason} (max_document_bytes)", "document_too_large")


def check_documents(count: int, settings: Settings) -> None:
    if count * _DOCUMENT_VALUES > settings.max_json_values:
        raise _too_many(settings)


def _too_many(settings: Settings) -> TooLarge:
    return TooLarge(
        f"{BODY} holds more than {settings.max_json_values} JSON values (max_json_values),"
        f" where a document counts as {_DOCUMENT_VALUES}"
    )
