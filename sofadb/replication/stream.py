"""The bytes of an attachment on their way from one end to the other."""

from collections.abc import AsyncIterator

import msgspec

from sofadb.errors import BadRequest


class Stream(msgspec.Struct, frozen=True):
    length: int
    chunks: AsyncIterator[bytes]

    async def checked(self) -> AsyncIterator[bytes]:
        """A body of another length than announced would leave the receiver waiting."""
        left = self.length
        async for chunk in self.chunks:
            if (left := left - len(chunk)) < 0:
                break
            yield chunk
        if left:
            raise BadRequest(f"an attachment does not have the {self.length} bytes announced")
