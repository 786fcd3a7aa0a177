"""Copying documents. One whose top is lost goes back to its newest revision that is whole.

It then keeps only that revision's ancestors. Peers do not send a revision that a replica has, so
any other would keep the lost top from coming back.
"""

from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Self

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.entries import EntryRows
from sofadb.database.frames import FRAMED_BYTES, Frames, Writes
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Change, Kept, Keys, Top
from sofadb.database.upkeep.check.rules import UNREADABLE
from sofadb.database.upkeep.repair.remains import Loss, Output, Remains, decoded
from sofadb.database.writing.committer import Move
from sofadb.history import classic
from sofadb.history.attachments import all_stubs
from sofadb.history.conflicts import NO_CONFLICTS
from sofadb.history.graph import Leaves, ancestry
from sofadb.history.revision import Revision, generation
from sofadb.storage.contract import Store, pages, prefix_range
from sofadb.wire.document import flat

_NO_TOP = Top(Kept(Revision("", (), None), 0, 0), 0, 0, 0)


async def find_documents(remains: Remains, keys: Keys, scratch: Store) -> int:
    """Put each id that anything names under `keys.tops` in `scratch`, with its last feed row.

    Returns the highest sequence number in the feed.
    """
    seq = 0
    for family in (keys.tops, keys.histories, keys.conflicts, keys.changes):
        async for rows in pages(remains, *prefix_range(family)):
            found: Writes = {}
            for key, value in rows:
                with suppress(*UNREADABLE):
                    rest = key.removeprefix(family)
                    if family == keys.changes:
                        change = layout.unpack_change(value)
                        found[keys.top(change.id)], seq = value, change.seq
                    elif family == keys.histories:
                        found[keys.top(layout.split_history(rest)[0])] = b""
                    else:
                        found[keys.top(rest.decode())] = b""
            await scratch.commit(found, {})
    for key in remains.salvage.lost_writes(keys.tops):
        top = keys.top(key.removeprefix(keys.tops).decode(errors="replace"))
        await scratch.commit({top: b""}, {top: None})
    return seq


async def copy_document(
    remains: Remains, output: Output, doc_id: str, newest: Change | None, is_classic: bool
) -> AsyncIterator[Loss]:
    """`newest` is its last row in the feed."""
    stored = decoded(layout.unpack_top, await remains.get(output.keys.top(doc_id)))
    document = _Document(remains, output, doc_id, stored or _NO_TOP)
    await document.load()
    if is_classic or document.old.others:
        top, others, keeping = await document.whole_leaves()
    else:
        top, others = await document.newest_whole(), ()
        keeping = await document.ancestors(top)
    went_back = top is None or top.revision.id != document.old.kept.revision.id
    if not went_back and others == document.old.others:
        keeping = set(document.revs)
    if top:
        await document.write(top, others, keeping)
    for rev, _ in document.old.others:
        if rev not in keeping:
            yield Loss(f"its leaf {rev} is lost")
    known = newest.rev if newest and newest.seq >= document.old.seq else None
    kind = "the deletion " if newest and newest.deleted else ""
    instead = f" (the newest known was {kind}{known})" if known else ""
    if top is None:
        yield Loss(f"lost{instead}")
    elif went_back or known not in (None, top.revision.id):
        yield Loss(f"is now at {top.revision.id}, which may be outdated{instead}")
    elif await document.is_doubtful():
        yield Loss(f"is now at {top.revision.id}, which may be outdated")
    elif document.has_gaps:
        yield Loss("some of its history may be lost")
    for rev in document.revs:
        if rev not in keeping and (kept := await document.read(rev)) and kept.revision.body:
            yield Loss(f"the data of {rev} is set aside", revision=flat(doc_id, kept.revision))


class _Document:
    def __init__(self, remains: Remains, output: Output, doc_id: str, old: Top) -> None:
        self._remains, self._output, self._keys = remains, output, output.keys
        self._id, self.old = doc_id, old
        self._history = StoredHistory(remains, self._keys, doc_id, old)
        self._top_lacks_entries = False
        self.revs: dict[str, int] = {}
        """The revisions that are left, the top too, with their arrivals and in that order."""
        self._with_body: set[str] = set()
        self.has_gaps = False

    async def load(self) -> None:
        found, flaws, indexed = {}, self._remains.flaws, set()
        stem = self._history.stem = decoded(layout.unpack_stem, self.old.stem) or {}
        if self.old is not _NO_TOP:
            top = self.old.kept
            found = {kept.revision.id: kept.arrival for kept in (*stem.values(), top)}
            whole = await self._history.entry_rows.expanded(top.revision)
            self._top_lacks_entries = whole is None
            top.revision = whole or replace(top.revision, conflicts=NO_CONFLICTS)
        async for _, part, value in self._rows():
            if part == "arrival":
                indexed.add(value.decode(errors="replace"))
            elif part == "revision" and (kept := decoded(layout.unpack_kept, value)):
                found[kept.revision.id] = kept.arrival
                # A row is newer than the stem, and may have gained a body or a parent.
                stem.pop(kept.revision.id, None)
                if kept.revision.body is not None:
                    self._with_body.add(kept.revision.id)
        self.revs = dict(sorted(found.items(), key=lambda item: item[1]))
        short = self._remains.flaws > flaws and len(found) < self.old.arrivals
        self.has_gaps = short or not indexed <= found.keys()

    async def read(self, rev: str) -> Kept | None:
        with suppress(*UNREADABLE):
            return await self._history.kept(rev)
        return None

    async def newest_whole(self) -> Kept | None:
        """What arrived after the stored top shows that top to be an outdated one."""
        later = [rev for rev, arrival in self.revs.items() if arrival > self.old.arrivals]
        top = self.old.kept.revision.id
        for rev in dict.fromkeys([*reversed(later), top, *reversed(self.revs)]):
            kept = await self.read(rev)
            # A stale write's own revision was never the top.
            if kept and (rev == top or not kept.revision.stale) and await self._is_whole(kept):
                return kept
        return None

    async def whole_leaves(self) -> tuple[Kept | None, Leaves, set[str]]:
        """Of a classic document: the winner, the other leaves, and all that they descend from.

        Each branch goes back to its newest whole revision. A lost top no longer names the branches.
        """
        old, leaves, keeping = self.old, {}, set()
        outdated = max(self.revs.values(), default=0) > old.arrivals
        wanted = set(self.revs) if outdated else {old.kept.revision.id, *dict(old.others)}
        for rev in sorted(self.revs, key=generation, reverse=True):
            if (rev in wanted or rev in keeping) and (kept := await self.read(rev)):
                if rev not in keeping and await self._is_whole(kept):
                    leaves[rev] = kept.revision.deleted
                    keeping.add(rev)
                (keeping if rev in keeping else wanted).update(kept.revision.parents)
        ranked = classic.ranked(leaves)
        return await self.read(ranked[0][0]) if ranked else None, ranked[1:], keeping

    async def ancestors(self, top: Kept | None) -> set[str]:
        revs = set()
        if top:
            with suppress(*UNREADABLE):
                async for revision in ancestry(self._history, top.revision):
                    revs.add(revision.id)
        return revs

    async def is_doubtful(self) -> bool:
        """A newer top would have removed this one's row from the feed."""
        remains, row = self._remains, self._keys.change(self.old.seq)
        if not await remains.is_doubtful(self._keys.top(self._id)):
            return False
        return await remains.is_doubtful(row) or await remains.get(row) is None

    async def write(self, top: Kept, others: Leaves, keeping: set[str]) -> None:
        """What lacks a body is filed without one, and `thin` has peers send it again."""
        heads, thin = top.revision.heads, self.old.thin
        order = [head for head in heads if head not in keeping]
        order += (rev for rev in self.revs if rev in keeping)
        top = Kept(top.revision, order.index(top.revision.id) + 1, top.arrived)
        writer = await _Writer.begin(self._output, self._id, top)
        for arrival, rev in enumerate(order, 1):
            if arrival == top.arrival:
                continue
            kept = await self.read(rev) or Kept(Revision(rev, (), None, partial=True), 0, 0)
            if not await self._is_whole(kept):
                lost = rev in self._with_body or rev in heads
                kept, thin = kept.without_body(), thin or lost
                self.has_gaps |= lost
            await writer.add(Kept(kept.revision, arrival, kept.arrived))
        async for key, part, value in self._rows():
            if part == "secrets" and decoded(layout.unpack_secrets, value) is not None:
                await self._output.add({key: value})
            elif part == "base" and (base := await self._base(value)):
                await writer.add_base(base, len(order))
        same = top.revision.id == self.old.kept.revision.id
        finished = tuple(rev for rev in self.old.finished if same and rev in keeping)
        await writer.end(len(order), thin, finished, others)

    async def _base(self, packed: bytes) -> Revision | None:
        stored = decoded(layout.unpack_revision, packed)
        return await self._history.entry_rows.expanded(stored) if stored else None

    async def _is_whole(self, kept: Kept) -> bool:
        """It has its body and its entries, and the new store has its attachments."""
        if self._top_lacks_entries and kept.revision.id == self.old.kept.revision.id:
            return False
        with suppress(*UNREADABLE):
            for stub in all_stubs(kept.revision):
                if await self._output.store.get(self._keys.blob(stub.digest)) is None:
                    return False
            return kept.revision.body is not None and type(kept.revision.data) is dict
        return False

    async def _rows(self) -> AsyncIterator[tuple[bytes, layout.HistoryPart | None, bytes]]:
        async for rows in pages(self._remains, *prefix_range(self._keys.history(self._id))):
            for key, value in rows:
                yield key, layout.split_history(key.removeprefix(self._keys.histories))[1], value


class _Writer:
    """Writes one document a revision at a time, in order of arrival, so that memory stays flat."""

    def __init__(self, output: Output, doc_id: str, top: Kept) -> None:
        self._output, self._keys, self._id = output, output.keys, doc_id
        self._top = self._stored_top = top
        self._frames = Frames(output.store, self._keys, doc_id, 0)
        self._entries = EntryRows(output.store, self._keys, doc_id)
        self._written: set[bytes] = set()
        """The keys of the entries, which many revisions may share."""

    @classmethod
    async def begin(cls, output: Output, doc_id: str, top: Kept) -> Self:
        writer = cls(output, doc_id, top)
        writer._stored_top = replace(top, revision=await writer._shrunk(top.revision))
        return writer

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

    async def end(
        self, arrivals: int, thin: bool, finished: tuple[str, ...], others: Leaves
    ) -> None:
        top = self._top.revision
        new = Top(self._stored_top, 0, arrivals, 1, thin, finished, self._frames.newest, others)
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
