"""Checking what a program passes in, before either kind of backend sees it."""

import asyncio
import io
import json
import math
import re
import sys
import tempfile
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from datetime import date, time
from typing import IO, Any, TypeAlias

from sofadb.client.backend import Chunks, How
from sofadb.errors import BadRequest
from sofadb.merge.clash import to_pointer
from sofadb.wire.document import LOCAL, check_id

Content: TypeAlias = (
    bytes | bytearray | memoryview | IO[bytes] | Iterable[bytes] | AsyncIterable[bytes]
)

_SURROGATE = re.compile(r"[\ud800-\udfff]")
_CHUNK_BYTES = 256 << 10
_HINTS: dict[type | tuple[type, ...], str] = {
    (date, time): "use its .isoformat()",
    (set, frozenset): "use a list",
    (bytes, bytearray): "decode it, or store it with put_attachment",
}


def encoded(value: object, what: str) -> bytes:
    """As JSON. What that cannot hold is refused with its path."""
    try:
        return json.dumps(value, allow_nan=False, ensure_ascii=False, default=_as_dict).encode()
    except (TypeError, ValueError, RecursionError):
        raise BadRequest(f"{what} {_fault(value)}") from None


def as_json(value: object, what: str) -> Any:
    """A copy in JSON's own types."""
    return json.loads(encoded(value, what))


def document(doc: object) -> bytes:
    if not isinstance(doc, Mapping):
        raise BadRequest(f"a document must be a dict, not {type(doc).__name__}")
    if isinstance(own := doc.get("_id"), str) and own.startswith(LOCAL):
        ordinary_id(own)
    return encoded(doc, "the document")


def _as_dict(value: object) -> dict[Any, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError


def _fault(root: object) -> str:
    pending: list[tuple[tuple[str, ...], object, tuple[int, ...]]] = [((), root, ())]
    while pending:
        path, value, above = pending.pop()
        place = f"at {to_pointer(path)[:200]!r} " if path else ""
        if id(value) in above:
            return f"{place}contains itself, which JSON cannot"
        if isinstance(value, Mapping):
            for key in value:
                if not isinstance(key, str | int | float | None) or _problem(key):
                    return f"{place}has the key {key!r:.80}, which JSON cannot hold: use text"
            inside = [(str(key), each) for key, each in value.items()]
        elif isinstance(value, list | tuple):
            inside = [(str(number), each) for number, each in enumerate(value)]
        elif problem := _problem(value):
            return f"{place}is {problem}"
        else:
            continue
        pending += [((*path, key), each, (*above, id(value))) for key, each in reversed(inside)]
    return "is nested too deeply"


def _problem(value: object) -> str | None:
    if isinstance(value, float) and not math.isfinite(value):
        return f"{value}, which JSON cannot hold: use None"
    if isinstance(value, str) and _SURROGATE.search(value):
        return "text with half a surrogate pair, which is not valid Unicode"
    if isinstance(value, int) and abs(value) >= 10 ** (digits := sys.get_int_max_str_digits()) > 1:
        return f"an integer of over {digits} digits: store it as text"
    if isinstance(value, str | int | float | None):
        return None
    hints = (hint for kinds, hint in _HINTS.items() if isinstance(value, kinds))
    hint = next(hints, "use text, a number, a list or a dict")
    return f"a {type(value).__name__}, which JSON cannot hold: {hint}"


def text(value: object, what: str) -> str:
    if not isinstance(value, str) or not value or _SURROGATE.search(value):
        raise BadRequest(f"{what} must be text, valid Unicode and not empty, not {value!r:.80}")
    return value


def texts(values: object, what: str) -> list[str]:
    """One, or several."""
    many = isinstance(values, Iterable) and not isinstance(values, str)
    return [text(each, what) for each in (values if many else [values])]  # type: ignore[attr-defined]


def several(values: object, what: str) -> list[Any]:
    """Text and dicts can be gone through too, but that is never what was meant."""
    if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping):
        raise BadRequest(f"{what} takes a list, not {values!r:.80}")
    return list(values)


def position(since: object) -> int | str:
    if (type(since) is int and since >= 0) or (isinstance(since, str) and since.isascii()):
        return since
    raise BadRequest(f'since must be 0, "now" or the seq of a change, not {since!r:.80}')


def ordinary_id(doc_id: str) -> str:
    if isinstance(doc_id, str) and _SURROGATE.search(doc_id):
        raise BadRequest("a document id must be valid Unicode", "illegal_docid")
    if check_id(doc_id).startswith(LOCAL):
        raise BadRequest("local documents are reached over HTTP only", "illegal_docid")
    return doc_id


def how(
    merge: bool = True,
    keep_conflicts: bool = False,
    on_conflict: Any = None,
    key: str | None = None,
) -> How:
    if on_conflict not in (None, "keep", "reject"):
        raise BadRequest(f'on_conflict must be "keep" or "reject", not {on_conflict!r:.80}')
    if key is not None and not (text(key, "idempotency_key").isprintable() and key == key.strip()):
        raise BadRequest("idempotency_key must be printable text, with no spaces around it")
    return How(bool(merge), bool(keep_conflicts), on_conflict, key)


@asynccontextmanager
async def repeatable(data: Content) -> AsyncIterator[Chunks]:
    """What can be read only once waits in a temporary file."""
    if isinstance(data, str | io.TextIOBase):
        raise BadRequest('an attachment holds bytes: encode the text, or open the file with "rb"')
    if isinstance(data, bytes | bytearray | memoryview):
        data = io.BytesIO(data)
    try:
        if isinstance(data, io.IOBase) and data.seekable():
            yield _from_here(data)
            return
    except ValueError:
        raise BadRequest("the attachment's file is closed") from None
    with tempfile.SpooledTemporaryFile(_CHUNK_BYTES) as spool:
        async for chunk in _once(data):
            if not isinstance(chunk, bytes | bytearray | memoryview):
                raise BadRequest(
                    f"an attachment's chunks must be bytes, not {type(chunk).__name__}"
                )
            await asyncio.to_thread(spool.write, chunk)
        spool.seek(0)
        yield _from_here(spool)


def _from_here(file: Any) -> Chunks:
    start = file.tell()

    def chunks() -> AsyncIterator[bytes]:
        file.seek(start)
        return _once(file)

    return chunks


async def _once(data: Any) -> AsyncIterator[bytes]:
    if isinstance(data, AsyncIterable):
        async for chunk in data:
            yield chunk
    elif hasattr(data, "read"):
        while chunk := await asyncio.to_thread(data.read, _CHUNK_BYTES):
            yield chunk
    elif isinstance(data, Iterable):
        source = iter(data)
        while (chunk := await asyncio.to_thread(next, source, None)) is not None:
            yield chunk
    else:
        raise BadRequest(
            f"an attachment must be bytes, a file or chunks, not {type(data).__name__}"
        )
