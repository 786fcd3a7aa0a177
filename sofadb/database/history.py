"""One document's stored history, read on demand."""

from collections.abc import AsyncIterator
from functools import cached_property

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.conflict_field import NO_FIELD, ConflictField
from sofadb.database.entries import EntryRows
from sofadb.database.frames import Frames
from sofadb.database.layout import Blob, Digests, Kept, Keys, Top
from sofadb.errors import NotFound
from sofadb.history.attachments import digests_of
from sofadb.history.revision import Revision
from sofadb.pacing import breathe, sized
from sofadb.storage.contract import Reader, pages

_READS_PER_BREATH = 200


class StoredHistory:
    """A `History` over the store."""

    def __init__(
        self,
        reader: Reader,
        keys: Keys,
        doc_id: str,
        stored: Top | None,
        revs_limit: int = 0,
        field: ConflictField = NO_FIELD,
    ) -> None:
        self.field = field
        self.revs_limit = revs_limit
        """0 unless the database is classic."""
        self.others = stored.others if stored else ()
        self.id = doc_id
        self.stored = stored
        self.top = stored.kept.revision if stored else None
        self._reader = reader
        self._keys = keys
        self._reads = 0
        self._last: Kept | None = None
        """Writers who share a draft have mostly started from the same revision."""

    @cached_property
    def frames(self) -> Frames:
        return Frames(self._reader, self._keys, self.id, self.stored.frame if self.stored else 0)

    @cached_property
    def entry_rows(self) -> EntryRows:
        return EntryRows(self._reader, self._keys, self.id)

    @cached_property
    def stem(self) -> dict[str, Kept]:
        return layout.unpack_stem(self.stored.stem) if self.stored else {}

    async def get(self, rev: str) -> Revision | None:
        kept = await self.kept(rev)
        return kept.revision if kept else None

    async def with_body(self, rev: str) -> Revision | None:
        revision = await self.get(rev)
        return revision if revision and revision.body is not None else None

    async def readable(self, rev: str | None) -> Revision:
        """The named revision with its body, or else the live top. The reasons are CouchDB's."""
        revision = await self.get(rev) if rev else self.top
        if revision is None or revision.body is None:
            raise NotFound("missing")
        if revision.deleted and not rev:
            raise NotFound("deleted")
        return revision

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        packed = await self._reader.get(self._keys.base(self.id, heads))
        return await self.entry_rows.expanded(layout.unpack_revision(packed)) if packed else None

    async def blob(self, digest: str) -> Blob | None:
        packed = await self._reader.get(self._keys.blob(digest))
        return layout.unpack_blob(packed) if packed else None

    async def has_attachment(self, digest: str) -> bool:
        """Whether a stored revision names these bytes, in its data or in an entry."""
        text = digest.encode()

        def names(revision: Revision) -> bool:
            # Searching the text spares most revisions from being decoded.
            mentioned = text in (revision.body or b"") or any(
                text in entry for entry in revision.conflicts
            )
            return mentioned and digest in digests_of(revision)

        async def is_in(revision: Revision) -> bool:
            return await sized(revision.size, names, revision)

        if self.stored and await is_in(self.stored.kept.revision):
            return True
        async for kept in self.by_arrival(reverse=True):
            if await is_in(kept.revision):
                return True
        return False

    async def secrets(self) -> dict[str, str]:
        """Those of a replication job."""
        packed = await self._reader.get(self._keys.secrets(self.id))
        return layout.unpack_secrets(packed) if packed else {}

    async def kept(self, rev: str) -> Kept | None:
        if self.stored is None:
            return None
        if rev == self.stored.kept.revision.id:
            return self.stored.kept
        if self.stored.stem and rev in self.stem:
            return self.stem[rev]
        if self._last and rev == self._last.revision.id:
            return self._last
        self._reads += 1
        if self._reads % _READS_PER_BREATH == 0:
            await breathe()
        value = await self._reader.get(self._keys.revision(self.id, rev))
        self._last = await self.expanded(layout.unpack_kept(value)) if value else None
        return self._last

    async def expanded(self, kept: Kept) -> Kept:
        """With what is stored apart, or with no body if some has been pruned since it was read."""
        if type(kept.revision.conflicts) is Digests:
            if (revision := await self.entry_rows.expanded(kept.revision)) is None:
                return kept.without_body()
            kept = replace(kept, revision=revision)
        return await self.frames.expanded(kept) if kept.frame else kept

    async def by_arrival(
        self, before: int = layout.MAX_NUMBER, reverse: bool = False
    ) -> AsyncIterator[Kept]:
        """Every revision but the top that arrived before the given one."""
        async for revs in self._arrived(before, reverse):
            for rev in revs:
                if kept := await self.kept(rev):
                    yield kept

    async def _arrived(self, before: int, reverse: bool) -> AsyncIterator[list[str]]:
        if self.stem:
            revs = [rev for rev, kept in self.stem.items() if kept.arrival < before]
            yield revs[::-1] if reverse else revs
            return
        start, stop = self._keys.arrival(self.id, 0), self._keys.arrival(self.id, before)
        async for rows in pages(self._reader, start, stop, reverse):
            yield [rev.decode() for _, rev in rows]
