"""Large old bodies are stored as differences from a frame: a whole body, stored once.

Each differs from a frame directly, never from another difference. So any revision costs two reads,
and pruning one never harms another. A body that has drifted far starts the next frame.
"""

import sys

from msgspec.structs import replace

from sofadb.database.layout import Kept, Keys
from sofadb.pacing import sized
from sofadb.storage.contract import Reader, pages, prefix_range

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FRAMED_BYTES = 4 << 10
_DRIFT = 8
"""A difference may be up to this fraction of its body."""
_MAX_WINDOW_LOG = 27

Writes = dict[bytes, bytes | None]


class Frames:
    """One document's frames. It remembers the last one that it used."""

    def __init__(self, reader: Reader, keys: Keys, doc_id: str, newest: int) -> None:
        self._reader, self._keys, self._id = reader, keys, doc_id
        self.newest = newest
        self._last: tuple[int, bytes | None] = 0, None

    async def _frame(self, number: int) -> bytes | None:
        if self._last[0] != number:
            self._last = number, await self._reader.get(self._keys.frame(self._id, number))
        return self._last[1]

    async def expanded(self, kept: Kept) -> Kept:
        """With its real body, or with none if the frame has been pruned since it was read."""
        frame, difference = await self._frame(kept.frame), kept.revision.body
        body = await sized(len(frame), _expand, frame, difference) if frame and difference else None
        return replace(kept, revision=replace(kept.revision, body=body))

    async def shrunk(self, kept: Kept, writes: Writes) -> Kept:
        """As it is to be stored. What its frame needs is added to `writes`."""
        body = kept.revision.body
        assert body
        frame = await self._frame(self.newest)
        difference = await sized(len(body), _difference, frame, body) if frame else body
        if len(difference) * _DRIFT > len(body):
            self.newest += 1
            self._last = self.newest, body
            writes[self._keys.frame(self._id, self.newest)] = body
            difference = await sized(len(body), _difference, body, body)
        key = self._keys.frame_use(self._id, self.newest)
        used = writes.get(key) or await self._reader.get(key) or b""
        writes[key] = max(used, kept.arrival.to_bytes(8))
        return Kept(
            replace(kept.revision, body=difference), kept.arrival, kept.arrived, self.newest
        )

    async def unneeded(self, arrival: int, spared: set[int]) -> Writes:
        """Deletes the frames of which no body up to this arrival is left, but for `spared`."""
        keys, writes = self._keys, Writes()
        async for rows in pages(self._reader, *prefix_range(keys.frame_uses(self._id))):
            for key, used in rows:
                if (
                    int.from_bytes(used) <= arrival
                    and (number := int.from_bytes(key[-8:])) not in spared
                ):
                    writes[key] = writes[keys.frame(self._id, number)] = None
                    self._last = 0, None
        return writes


def _difference(frame: bytes, body: bytes) -> bytes:
    window = min(_MAX_WINDOW_LOG, (len(frame) + len(body)).bit_length())
    options: dict[int, int] = {
        zstd.CompressionParameter.compression_level: 1,
        zstd.CompressionParameter.window_log: window,
        zstd.CompressionParameter.enable_long_distance_matching: 1,
        zstd.CompressionParameter.checksum_flag: 1,
    }
    return zstd.compress(body, options=options, zstd_dict=_prefix(frame))


def _expand(frame: bytes, difference: bytes) -> bytes:
    try:
        return zstd.decompress(difference, zstd_dict=_prefix(frame))
    except zstd.ZstdError as error:
        raise ValueError(f"an old body is damaged: {error}") from None


def _prefix(frame: bytes) -> "tuple[zstd.ZstdDict, int]":
    return zstd.ZstdDict(frame, is_raw=True).as_prefix
