"""Bytes as they travel. Streams are decoded in bounded pieces, so a bomb is caught while small."""

import base64
import zlib
from collections.abc import AsyncIterator

from sofadb.errors import BadRequest

_PIECE_BYTES = 256 << 10
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


async def inflate(chunks: AsyncIterator[bytes], what: str) -> AsyncIterator[bytes]:
    stream = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        async for chunk in chunks:
            while chunk:
                if stream.eof:
                    # gzip allows one file after another.
                    stream = zlib.decompressobj(_GZIP_OR_ZLIB)
                yield stream.decompress(chunk, _PIECE_BYTES)
                chunk = stream.unconsumed_tail or stream.unused_data
        yield stream.flush()
    except zlib.error:
        advice = "compress it again, or send it plain and name no encoding"
        raise BadRequest(f"{what} is not valid gzip or deflate: {advice}") from None
    if not stream.eof:
        raise BadRequest(f"{what} ends in the middle of its gzip or deflate encoding")


async def from_base64(pieces: AsyncIterator[str], what: str) -> AsyncIterator[bytes]:
    """The pieces may be cut anywhere, and hold line breaks."""
    text = ""
    try:
        async for piece in pieces:
            text += piece.replace("\n", "").replace("\r", "")
            # The last group waits, since only the very last may be padded.
            whole = max(0, len(text) - 1) // 4 * 4
            if text.find("=", 0, whole) >= 0:
                raise ValueError
            yield base64.b64decode(text[:whole], validate=True)
            text = text[whole:]
        yield base64.b64decode(text, validate=True)
    except ValueError:
        raise BadRequest(f"the data of {what} is not base64") from None


def spell_digest(md5: bytes) -> str:
    return "md5-" + base64.b64encode(md5).decode()
