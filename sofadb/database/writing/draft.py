"""A document with changes applied to it that are not yet committed."""

from collections.abc import Collection, Iterable

from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.conflict_field import NO_FIELD, ConflictField
from sofadb.database.frames import FRAMED_BYTES
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Blob, ExpectedLeaves, Kept, Keys, Top
from sofadb.database.sharing.guard import Guard, not_ready
from sofadb.database.writing.committer import Move, Update
from sofadb.errors import BadRequest, PreconditionFailed
from sofadb.history.attachments import MARK, all_stubs
from sofadb.history.graph import Decision, on_main_line
from sofadb.history.revision import Revision
from sofadb.pacing import sized
from sofadb.storage.contract import Reader, pages, prefix_range

MAX_FINISHED = 20
"""What a new device must fetch. An older branch is offered again when a peer names it."""
MAX_STEM = 8
"""Each revision in a stem makes the top about 140 bytes longer to read."""
_MAX_STEM_BYTES = 4 << 10
"""A record's revisions may be far longer, since they bring their own parents and vectors."""


class Draft(StoredHistory):
    stored_expected: bytes | UnsetType | None = UNSET
    """The row of its expected leaves, once that has been read."""

    def __init__(
        self,
        reader: Reader,
        keys: Keys,
        doc_id: str,
        packed: bytes | None,
        revs_limit: int = 0,
        field: ConflictField = NO_FIELD,
    ) -> None:
        stored = layout.unpack_top(packed) if packed else None
        super().__init__(reader, keys, doc_id, stored, revs_limit, field)
        self._key = keys.top(doc_id)
        self._arrivals = stored.arrivals if stored else 0
        self._thin = stored.thin if stored else False
        self.finished = stored.finished if stored else ()
        self._expect: dict[bytes, bytes | None] = {self._key: packed}
        self._changed: dict[str, Kept] = {}
        self._dropped: set[str] = set()
        self._writes: dict[bytes, bytes | None] = {}
        self._bases: list[Revision] = []
        self.purged = False
        self._secrets: dict[str, str] | None = None
        self.guard: Guard | None = None

    def admit(self, caller: Caller) -> None:
        """Raises unless the caller may write this document as it now is."""
        caller.check_may_write(self.id)
        audience = self.stored.audience if self.stored and not caller.manages else None
        if audience and audience.edition > (self.guard.edition if self.guard else 0):
            # Another server has changed the sharing since this one last looked.
            raise not_ready()
        if self.guard:
            self.guard.admit(caller)

    async def blob(self, digest: str) -> Blob | None:
        return None if self.guard and await self._hides(digest) else await super().blob(digest)

    async def _hides(self, digest: str) -> bool:
        """What an earlier writer has attached to this draft is the document's own already."""
        if self.guard is None or self._writes.get(self._keys.use(digest, self.id)) is not None:
            return False
        return await self.guard.hides_blob(self._keys, digest)

    async def read_entries(self) -> bool:
        """Call first if the stored top lacks them. False if it has been replaced meanwhile."""
        assert self.stored
        self.stored = await self.entry_rows.expanded_top(self.stored)
        self.top = self.stored.kept.revision if self.stored else None
        return self.stored is not None

    @property
    def arrivals(self) -> int:
        return self._arrivals

    async def kept(self, rev: str) -> Kept | None:
        return self._changed.get(rev) or (None if rev in self._dropped else await super().kept(rev))

    async def written_with(self, key: str) -> Revision | None:
        """The revision that an earlier write with this idempotency key made."""
        place = self._keys.receipt(self.id, key)
        rev = self._writes.get(place) or await self._reader.get(place)
        return await self.get(rev.decode()) if rev else None

    async def apply(self, decision: Decision, now: int) -> None:
        if self.guard:
            await self.guard.check_author(decision.top)
        for revision in decision.added + decision.amended:
            if MARK in (revision.body or b"") or revision.conflicts:
                await self._use_blobs(decision.added + decision.amended)
                break
        if decision.amended:
            await self._amend(decision.amended, now)
        for revision in decision.added:
            self._add(revision, now)
        self._bases += decision.bases
        former, self.top = self.top, decision.top
        if self.guard and former is not decision.top:
            await self.guard.follow(former)
        if decision.others is not None:
            self.others = decision.others
        elif former:
            left = [] if await on_main_line(self, decision.top, former.id) else [former.id]
            sent = decision.sent
            if sent and sent != former.id and not await on_main_line(self, decision.top, sent):
                left.append(sent)
            self.finish(left)

    async def _amend(self, revisions: tuple[Revision, ...], now: int) -> None:
        places = [await self.kept(revision.id) for revision in revisions]
        for revision, place in zip(revisions, places, strict=True):
            if place:
                self._put(Kept(revision, place.arrival, place.arrived))
            else:
                self._add(revision, now)

    def finish(self, revs: list[str]) -> None:
        """Have the feed tell peers that these branches are finished."""
        if self.top and (revs or self.finished):
            kept = [rev for rev in self.finished if rev != self.top.id and rev not in revs]
            self.finished = (*kept, *revs)[-MAX_FINISHED:]

    async def _use_blobs(self, revisions: tuple[Revision, ...]) -> None:
        """Make sure that every attachment named is stored, and still is when this commits."""
        keys = self._keys
        size = sum(revision.size for revision in revisions)
        stubs = await sized(size, lambda: [stub for each in revisions for stub in all_stubs(each)])
        digests = sorted({stub.digest for stub in stubs})
        blobs = {digest: await self._reader.get(keys.blob(digest)) for digest in digests}
        for digest in digests if self.guard else ():
            if await self._hides(digest):
                blobs[digest] = None
        if missing := [digest for digest, blob in blobs.items() if blob is None]:
            reason = f"no attachment with the digest {missing[0]} is stored"
            raise PreconditionFailed(reason, "missing_stub", digests=missing)
        for stub in stubs:
            if stub.length != layout.unpack_blob(blobs[stub.digest] or b"").length:
                raise BadRequest(f"the attachment {stub.digest} does not have {stub.length} bytes")
        for digest, blob in blobs.items():
            self._expect[keys.blob(digest)] = blob
            self._writes |= {keys.pin(digest): layout.new_pin(0), keys.use(digest, self.id): b""}

    def expect(self, key: bytes, value: bytes) -> None:
        self._expect[key] = value

    def forget_use(self, digest: str) -> None:
        self._writes[self._keys.use(digest, self.id)] = None

    async def expected(self) -> ExpectedLeaves:
        key = self._keys.expected(self.id)
        if self.stored_expected is UNSET:
            self.stored_expected = await self._reader.get(key)
        if self.stored_expected:
            # If there are none, it is all one whether another's first come before or after this.
            self._expect[key] = self.stored_expected
        packed = self._writes.get(key, self.stored_expected)
        return layout.unpack_expected(packed) if packed else {}

    def keep_expected(self, expected: ExpectedLeaves) -> None:
        key = self._keys.expected(self.id)
        assert self.stored_expected is not UNSET
        self._expect[key] = self.stored_expected
        self._writes[key] = layout.pack(expected) if expected else None

    def _add(self, revision: Revision, now: int) -> None:
        self._arrivals += 1
        self._thin |= revision.body is None
        self._put(Kept(revision, self._arrivals, now))

    def _put(self, kept: Kept) -> None:
        self._changed[kept.revision.id] = kept
        if kept.revision.key:
            self._writes[self._keys.receipt(self.id, kept.revision.key)] = kept.revision.id.encode()

    async def drop(self, gone: list[Kept], hollow: list[Kept], spared: list[Kept]) -> None:
        """Forget some revisions, the bodies of others, and the bases as old as those.

        No body that arrived before them may be left, except those of the `spared`.
        """
        if not (gone or hollow):
            return
        keys, newest = self._keys, max(kept.revision.timestamp for kept in gone + hollow)
        bases = [
            key
            async for rows in pages(self._reader, *prefix_range(keys.bases(self.id)))
            for key, packed in rows
            if layout.unpack_revision(packed).timestamp <= newest
        ]
        # A write that was retried on two replicas has two revisions, and its receipt names one.
        receipts = [
            place
            for kept in gone
            if kept.revision.key
            and await self._reader.get(place := keys.receipt(self.id, kept.revision.key))
            == kept.revision.id.encode()
        ]
        self._writes.update(dict.fromkeys(bases + receipts))
        last = max(kept.arrival for kept in gone + hollow)
        self._writes |= await self.frames.unneeded(last, {kept.frame for kept in spared})
        assert self.top
        needed = [self.top, *(kept.revision for kept in spared)]
        self._writes |= await self.entry_rows.unneeded(last, needed)
        self._changed |= {kept.revision.id: kept for kept in hollow}
        for kept in gone:
            self._dropped.add(kept.revision.id)
            self._changed.pop(kept.revision.id, None)
            self._unfile(kept)

    async def erase(self) -> None:
        """Forget the whole document. The transaction must be `alone`."""
        async for rows in pages(self._reader, *prefix_range(self._keys.history(self.id))):
            self._writes.update({key: None for key, _ in rows})
        self._writes[self._keys.expected(self.id)] = None
        self._changed.clear()
        self.top = None

    async def secrets(self) -> dict[str, str]:
        return await super().secrets() if self._secrets is None else self._secrets

    def keep_secrets(self, secrets: dict[str, str]) -> None:
        self._secrets = secrets
        self._writes[self._keys.secrets(self.id)] = layout.pack(secrets) if secrets else None

    def _unfile(self, kept: Kept) -> None:
        self._writes[self._keys.revision(self.id, kept.revision.id)] = None
        self._writes[self._keys.arrival(self.id, kept.arrival)] = None

    async def update(self) -> Update | None:
        """What to commit, if anything has changed."""
        old, top = self.stored, self.top
        same_leaves = (self.finished, self.others) == (
            (old.finished, old.others) if old else ((), ())
        )
        audience, edition, ends_edition = None, 0, False
        if guard := self.guard:
            audience, edition = guard.audience(), guard.edition
            ends_edition = await guard.amend(self._writes, self._expect)
        same = same_leaves and (old is None or old.audience == audience)
        if same and not (self._changed or self._writes or self._bases):
            return None
        if top is None:
            move = Move(self.id, self._key, old, None, None, True, edition) if old else None
            return Update(self._keys, self._writes, self._expect, move)
        history = dict(self._changed)
        if old:
            for kept in (*self.stem.values(), old.kept):
                if kept.revision.id not in self._dropped:
                    history.setdefault(kept.revision.id, kept)
        new = Top(
            history.pop(top.id), 0, self._arrivals, 1, self._thin, self.finished, 0, self.others
        )
        new.audience = audience
        # A member's reader hides a history row by row, so a shared document has no stem.
        if history and not (old or audience) and (stem := _as_stem(history.values())):
            new.stem, history = stem, {}
        if old or history or top.conflicts:
            new.frame = old.frame if old else 0
            await self._file(history.values(), new)
        if old:
            new.commits = old.commits + 1
            if old.kept.revision.id == top.id:
                new.seq = old.seq if same_leaves else 0
            elif new.kept.arrival <= old.arrivals:
                self._unfile(new.kept)
        return Update(
            self._keys,
            self._writes,
            self._expect,
            Move(self.id, self._key, old, new, top, self.purged, edition, ends_edition),
        )

    async def _file(self, history: Iterable[Kept], new: Top) -> None:
        """Write the history's new rows, and make the top what is to be stored."""
        keys, writes, users, top = self._keys, self._writes, [], new.kept
        for kept in history:
            if len(kept.revision.body or b"") >= FRAMED_BYTES:
                kept = await self.frames.shrunk(kept, writes)
                new.frame = self.frames.newest
            if kept.revision.conflicts:
                kept = replace(kept, revision=await self.entry_rows.shrunk(kept.revision, writes))
                users.append((kept.revision, kept.arrival))
            writes |= keys.filed(self.id, kept)
        for base in self._bases:
            base = await self.entry_rows.shrunk(base, writes)
            writes[keys.base(self.id, frozenset(base.parents))] = layout.pack(base)
            users.append((base, self._arrivals))
        if top.revision.conflicts:
            top = new.kept = replace(
                top, revision=await self.entry_rows.shrunk(top.revision, writes)
            )
        if users:
            await self.entry_rows.record_uses(users, top, writes)


def _as_stem(history: Collection[Kept]) -> bytes | None:
    """None if these revisions need rows."""
    if len(history) > MAX_STEM:
        return None
    for kept in history:
        if kept.revision.body is not None or kept.revision.conflicts:
            return None
    packed = layout.pack([*history])
    return packed if len(packed) <= _MAX_STEM_BYTES else None
