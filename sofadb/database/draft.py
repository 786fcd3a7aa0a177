"""A document with steps applied to it that are not yet committed."""

from sofadb.database import layout
from sofadb.database.committer import Move, Update
from sofadb.database.layout import Kept, Keys, Top
from sofadb.database.past import Past
from sofadb.history.graph import Step
from sofadb.history.revision import Revision
from sofadb.storage.contract import Reader


class Draft(Past):
    def __init__(self, reader: Reader, keys: Keys, doc_id: str, packed: bytes | None) -> None:
        super().__init__(reader, keys, doc_id, layout.unpack_top(packed) if packed else None)
        self._packed = packed
        self._arrivals = self.stored.arrivals if self.stored else 0
        self._added: dict[str, Kept] = {}
        self._writes: dict[bytes, bytes | None] = {}

    async def kept(self, rev: str) -> Kept | None:
        return self._added.get(rev) or await super().kept(rev)

    async def written_with(self, key: str) -> Revision | None:
        """The revision that an earlier write with this idempotency key made."""
        place = self._keys.receipt(self.id, key)
        rev = self._writes.get(place) or await self._reader.get(place)
        return await self.get(rev.decode()) if rev else None

    def apply(self, step: Step, now: int) -> None:
        for revision in step.added:
            self._arrivals += 1
            self._added[revision.id] = Kept(revision, self._arrivals, now)
            if revision.key:
                self._writes[self._keys.receipt(self.id, revision.key)] = revision.id.encode()
        self.top = step.top

    def update(self) -> Update | None:
        """What to commit, if anything has changed."""
        if not self._added:
            return None
        assert self.top
        keys, old, changed = self._keys, self.stored, self._added
        if old:
            changed = {old.kept.revision.id: old.kept, **changed}
        for rev, kept in changed.items():
            if rev != self.top.id:
                self._writes[keys.revision(self.id, rev)] = layout.pack(kept)
                self._writes[keys.arrival(self.id, kept.arrival)] = rev.encode()
        new = Top(changed[self.top.id], 0, self._arrivals, old.commits + 1 if old else 1)
        key = keys.top(self.id)
        return Update(keys, self._writes, {key: self._packed}, Move(self.id, key, old, new))
