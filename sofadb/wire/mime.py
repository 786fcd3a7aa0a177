"""CouchDB's multipart/related form: the document's JSON, then each attachment that follows it."""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping

from sofadb.history.attachments import Stub

_HEADER_TEXT = re.compile(r"[\x20-\x7e]{1,256}")
_QUOTABLE = re.compile(r'[^"\\\x00-\x1f\x7f]*')


def header_type(content_type: str) -> str:
    """A writer may call anything a content type, but not everything may stand in a header."""
    return content_type if _HEADER_TEXT.fullmatch(content_type) else "application/octet-stream"


def disposition(name: str) -> str:
    """An escaped name could pass for another, so an awkward one is left to the parts' order."""
    return f'attachment; filename="{name}"' if _QUOTABLE.fullmatch(name) else "attachment"


async def related_parts(
    boundary: str,
    document: bytes,
    stubs: Mapping[str, Stub],
    read: Callable[[str], AsyncIterator[bytes]],
) -> AsyncGenerator[bytes, None]:
    yield f"--{boundary}\r\nContent-Type: application/json\r\n\r\n".encode() + document
    for name, stub in stubs.items():
        yield (
            f"\r\n--{boundary}\r\nContent-Disposition: {disposition(name)}\r\n"
            f"Content-Type: {header_type(stub.content_type)}\r\n"
            f"Content-Length: {stub.length}\r\n\r\n"
        ).encode()
        async for chunk in read(name):
            yield chunk
    yield f"\r\n--{boundary}--".encode()
