"""A document with changes applied to it that are not yet committed."""

from sofadb.database import layout
from sofadb.database.committer import Move, Update
from sofadb.database.layout import Kept, Keys, Top
from sofadb.database.past import Past
from sofadb.history.graph import Step
from sofadb.history.revision import Revision
from sofadb.storage.contract import Reader, pages, prefix_range


class Draft(Past):
    def __init__(self, reader: Reader, keys: Keys, doc_id: str, packed: bytes | None) -> None:
        super().__init__(reader, keys, doc_id, layout.unpack_top(packed) if packed else None)
        self._packed = packed
        self._arrivals = self.stored.arrivals if self.stored else 0
        self._thin = bool(self.stored and self.stored.thin)
        self._changed: dict[str, Kept] = {}
        self._dropped: set[str] = set()
        self._writes: dict[bytes, bytes | None] = {}

    async def kept(self, rev: str) -> Kept | None:
        return self._changed.get(rev) or (None if rev in self._dropped else await super().kept(rev))

    async def written_with(self, key: str) -> Revision | None:
        """The revision that an earlier write with this idempotency key made."""
        place = self._keys.receipt(self.id, key)
        rev = self._writes.get(place) or await self._reader.get(place)
        return await self.get(rev.decode()) if rev else None

    async def apply(self, step: Step, now: int) -> None:
        places = [await self.kept(revision.id) for revision in step.amended] if step.amended else ()
        for revision, place in zip(step.amended, places, strict=True):
            if place:
                self._put(Kept(revision, place.arrival, place.arrived))
            else:
                self._add(revision, now)
        for revision in step.added:
            self._add(revision, now)
        for base in step.bases:
            self._writes[self._keys.base(self.id, frozenset(base.parents))] = layout.pack(base)
        self.top = step.top

    def _add(self, revision: Revision, now: int) -> None:
        self._arrivals += 1
        self._thin |= revision.body is None
        self._put(Kept(revision, self._arrivals, now))

    def _put(self, kept: Kept) -> None:
        self._changed[kept.revision.id] = kept
        if kept.revision.key:
            self._writes[self._keys.receipt(self.id, kept.revision.key)] = kept.revision.id.encode()

    async def drop(self, gone: list[Kept], hollow: list[Kept]) -> None:
        """Forget some revisions, the bodies of others, and the bases as old as those."""
        if not (gone or hollow):
            return
        keys, newest = self._keys, max(kept.revision.timestamp for kept in gone + hollow)
        bases = [
            key
            async for rows in pages(self._reader, *prefix_range(keys.bases(self.id)))
            for key, packed in rows
            if layout.unpack_revision(packed).timestamp <= newest
        ]
        self._writes.update(dict.fromkeys(bases))
        for kept in hollow:
            self._put(kept)
        for kept in gone:
            self._dropped.add(kept.revision.id)
            self._changed.pop(kept.revision.id, None)
            self._unfile(kept)
            if kept.revision.key:
                self._writes[keys.receipt(self.id, kept.revision.key)] = None

    def keep_secrets(self, secrets: bytes | None) -> None:
        self._writes[self._keys.secrets(self.id)] = secrets

    def _unfile(self, kept: Kept) -> None:
        self._writes[self._keys.revision(self.id, kept.revision.id)] = None
        self._writes[self._keys.arrival(self.id, kept.arrival)] = None

    def update(self) -> Update | None:
        """What to commit, if anything has changed."""
        if not (self.top and (self._changed or self._writes)):
            return None
        keys, old, changed = self._keys, self.stored, dict(self._changed)
        if old and old.kept.revision.id not in self._dropped:
            changed.setdefault(old.kept.revision.id, old.kept)
        top = changed.pop(self.top.id)
        for rev, kept in changed.items():
            self._writes[keys.revision(self.id, rev)] = layout.pack(kept)
            self._writes[keys.arrival(self.id, kept.arrival)] = rev.encode()
        new = Top(top, 0, self._arrivals, old.commits + 1 if old else 1, self._thin)
        if old and old.kept.revision.id == self.top.id:
            new.seq = old.seq
        elif old and top.arrival <= old.arrivals:
            self._unfile(top)
        key = keys.top(self.id)
        return Update(keys, self._writes, {key: self._packed}, Move(self.id, key, old, new))
