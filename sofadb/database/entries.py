"""A conflict entry is stored once for a document, and its revisions name it by its digest.

An entry is kept while the top holds it, or a revision that arrived no later than its last use.
That is recorded only once the top no longer vouches for it, so a write costs no row for each entry.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from sofadb.database.frames import Writes
from sofadb.database.layout import Digests, Kept, Keys, Top, unpack_top
from sofadb.errors import SofaError
from sofadb.history.conflicts import DIGEST_BYTES, SMALL_BYTES, Conflicts
from sofadb.history.revision import Revision
from sofadb.pacing import sized
from sofadb.storage.contract import Reader, get_all, pages, prefix_range

_REMEMBERED_BYTES = 32 << 20


class EntryRows:
    """One document's stored entries. It remembers those that it has lately read."""

    def __init__(self, reader: Reader, keys: Keys, doc_id: str) -> None:
        self._reader, self._keys, self._id = reader, keys, doc_id
        self._texts: dict[bytes, bytes] = {}
        self._size = 0

    async def texts(self, digests: Sequence[bytes]) -> dict[bytes, bytes]:
        """Those of these entries that are stored."""
        found = {digest: text for digest in digests if (text := self._texts.get(digest))}
        if self._size > _REMEMBERED_BYTES:
            self._texts, self._size = dict(found), 0
        unread = [digest for digest in digests if digest not in found]
        values = await get_all(self._reader, [self._keys.entry(self._id, each) for each in unread])
        for digest, text in zip(unread, values, strict=True):
            if text:
                found[digest] = self._texts[digest] = text
                self._size += len(text)
        return found

    async def expanded(self, revision: Revision) -> Revision | None:
        """With its real entries, or None if one has been pruned since the revision was read."""
        digests = revision.conflicts
        if type(digests) is not Digests:
            return revision
        texts = await self.texts(digests)
        if not texts.keys() >= set(digests):
            return None
        conflicts = Conflicts(texts[digest] for digest in digests)
        conflicts.digests = list(digests)
        return replace(revision, conflicts=conflicts)

    async def expanded_top(self, top: Top) -> Top | None:
        """None if the top has been replaced since it was read."""
        if revision := await self.expanded(top.kept.revision):
            return replace(top, kept=replace(top.kept, revision=revision))
        packed = await self._reader.get(self._keys.top(self._id))
        if packed and unpack_top(packed) == top:
            raise SofaError(f"a conflict entry of {self._id!r:.80} is missing: run sofadb check")
        return None

    async def shrunk(self, revision: Revision, writes: Writes) -> Revision:
        """As it is to be stored. The entries that are not known to be stored go into `writes`."""
        conflicts = revision.conflicts
        if conflicts.size <= SMALL_BYTES:
            return revision
        digests = await _digests(conflicts)
        for digest, text in zip(digests, conflicts, strict=True):
            if digest not in self._texts:
                writes[self._keys.entry(self._id, digest)] = text
        return replace(revision, conflicts=Digests(digests))

    async def record_uses(
        self, users: Sequence[tuple[Revision, int]], top: Kept, writes: Writes
    ) -> None:
        """`users` are shrunk revisions with their arrivals, and `top` is shrunk too."""
        vouched, last = set(_named(top.revision)), dict[bytes, int]()
        for revision, arrival in users:
            for digest in _named(revision):
                if digest not in vouched or arrival > top.arrival:
                    last[digest] = max(arrival, last.get(digest, 0))
        keys = [self._keys.entry_use(self._id, digest) for digest in last]
        recorded = await get_all(self._reader, keys)
        for key, arrival, used in zip(keys, last.values(), recorded, strict=True):
            writes[key] = max(used or b"", arrival.to_bytes(8))

    async def unneeded(self, arrival: int, spared: Sequence[Revision]) -> Writes:
        """Deletes the entries of which no user up to this arrival is left, but for `spared`."""
        keys, writes = self._keys, Writes()
        needed = {digest for each in spared for digest in await _digests(each.conflicts)}
        async for rows in pages(self._reader, *prefix_range(keys.entry_uses(self._id))):
            for key, used in rows:
                if (
                    int.from_bytes(used) <= arrival
                    and (digest := key[-DIGEST_BYTES:]) not in needed
                ):
                    writes[key] = writes[keys.entry(self._id, digest)] = None
                    self._texts.pop(digest, None)
        return writes


def _named(revision: Revision) -> Sequence[bytes]:
    return revision.conflicts if type(revision.conflicts) is Digests else ()


async def _digests(conflicts: Conflicts) -> list[bytes]:
    return await sized(conflicts.size, lambda: conflicts.digests)
