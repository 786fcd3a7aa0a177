"""Decompressing a stream in bounded pieces, so that a bomb is caught while it is still small."""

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
    except zlib.error as error:
        raise BadRequest(f"{what} has a bad gzip or deflate encoding: {error}") from None
    if not stream.eof:
        raise BadRequest(f"{what} ends in the middle of its gzip or deflate encoding")
