"""Writing one document to the new store, a revision at a time, so that memory stays flat."""

from typing import Self

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.entries import EntryRows
from sofadb.database.frames import FRAMED_BYTES, Frames, Writes
from sofadb.database.layout import Kept, Top
from sofadb.database.upkeep.repair.remains import Output
from sofadb.database.writing.committer import Move
from sofadb.history.attachments import all_stubs
from sofadb.history.revision import Revision


class Filing:
    """Revisions must be added in order of arrival."""

    def __init__(self, output: Output, doc_id: str, top: Kept) -> None:
        self._output, self._keys, self._id = output, output.keys, doc_id
        self._top = self._stored_top = top
        self._frames = Frames(output.store, self._keys, doc_id, 0)
        self._entries = EntryRows(output.store, self._keys, doc_id)
        self._written: set[bytes] = set()
        """The keys of the entries, which many revisions may share."""

    @classmethod
    async def begin(cls, output: Output, doc_id: str, top: Kept) -> Self:
        filing = cls(output, doc_id, top)
        filing._stored_top = replace(top, revision=await filing._shrunk(top.revision))
        return filing

    async def add(self, kept: Kept) -> None:
        keys, rev, writes = self._keys, kept.revision.id, self._references(kept.revision)
        if len(kept.revision.body or b"") >= FRAMED_BYTES:
            kept = await self._frames.shrunk(kept, writes)
        kept = replace(kept, revision=await self._shrunk(kept.revision))
        await self._entries.record_uses([(kept.revision, kept.arrival)], self._stored_top, writes)
        writes[keys.revision(self._id, rev)] = layout.pack(kept)
        writes[keys.arrival(self._id, kept.arrival)] = rev.encode()
        await self._output.add(writes)

    async def add_base(self, base: Revision, arrivals: int) -> None:
        base = await self._shrunk(base)
        writes: Writes = {self._keys.base(self._id, frozenset(base.parents)): layout.pack(base)}
        await self._entries.record_uses([(base, arrivals)], self._stored_top, writes)
        await self._output.add(writes)

    async def end(self, arrivals: int, thin: bool, finished: tuple[str, ...]) -> None:
        top = self._top.revision
        new = Top(self._stored_top, 0, arrivals, 1, thin, finished, self._frames.newest)
        move = Move(self._id, self._keys.top(self._id), None, new, top)
        await self._output.add(self._references(top), move)

    async def _shrunk(self, revision: Revision) -> Revision:
        writes = Writes()
        revision = await self._entries.shrunk(revision, writes)
        if new := writes.keys() - self._written:
            self._written |= new
            await self._output.add({key: writes[key] for key in new})
        return revision

    def _references(self, revision: Revision) -> Writes:
        keys = self._keys
        writes: Writes = {keys.use(stub.digest, self._id): b"" for stub in all_stubs(revision)}
        if revision.key:
            writes[keys.receipt(self._id, revision.key)] = revision.id.encode()
        return writes
