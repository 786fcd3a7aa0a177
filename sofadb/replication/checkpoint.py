"""Where a replication has got to, kept on both ends so that neither can go back unnoticed."""

import os
from contextlib import suppress

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest, SofaError, TooLarge, Unavailable
from sofadb.replication.peer import Info, Peer, Seq

_SESSIONS = 20


class Mark(msgspec.Struct, frozen=True):
    """Every change up to `seq` has been sent, but for the documents in `retry`."""

    session: str
    number: int = 0
    seq: Seq = 0
    retry: list[str] = []
    source_instance: str = ""
    one_sided: bool = False
    """The source would not keep this mark."""


class _Log(msgspec.Struct):
    marks: list[Mark] = []


class Checkpoint:
    """One session: from reading the marks until either end restarts, or the connection fails."""

    def __init__(self, source: Peer, target: Peer, infos: tuple[Info, Info], name: str) -> None:
        self._source, self._target, self._infos = source, target, infos
        # Copies of one database share an identity, so the two directions need names apart.
        self._source_id, self._target_id = f"_local/{name}-sent", f"_local/{name}-received"
        self._earlier: list[Mark] = []
        self.mark = Mark(os.urandom(8).hex(), source_instance=infos[0].instance)
        self._unconfirmed = False

    async def load(self, previous: "Checkpoint | None" = None) -> None:
        if previous and previous._unconfirmed and previous._infos != self._infos:
            # An end was replaced as the last mark was saved, and may hold it without the data.
            return
        sent = {mark.session: mark for mark in await _read(self._source, self._source_id)}
        received = await _read(self._target, self._target_id)
        for place, mark in enumerate(received):
            if mark.session in sent:
                mark = min(mark, sent[mark.session], key=lambda each: each.number)
            elif not (mark.one_sided and mark.source_instance == self.mark.source_instance != ""):
                continue
            self._earlier = [mark, *received[place + 1 : place + _SESSIONS]]
            self.mark = msgspec.structs.replace(self.mark, seq=mark.seq, retry=mark.retry)
            return

    async def verify(self) -> None:
        """Raise unless both ends are the ones that this session began with."""
        for peer, info in zip((self._source, self._target), self._infos, strict=True):
            if await peer.info() != info:
                raise Unavailable(f"{peer.name} has restarted")

    async def save(self, seq: Seq, retry: list[str]) -> None:
        await self.verify()
        if (seq, retry) == (self.mark.seq, self.mark.retry):
            return
        mark = Mark(self.mark.session, self.mark.number + 1, seq, retry, self.mark.source_instance)
        self._unconfirmed = True
        if self.mark.one_sided or not await self._offer(mark):
            mark = msgspec.structs.replace(mark, one_sided=True)
        # A target with no room for the mark keeps its last one, which only costs a longer run.
        for log in (self._log(mark), jsontext.encode(_Log([mark]))):
            with suppress(TooLarge):
                await self._target.put_local(self._target_id, log)
                break
        await self.verify()
        self.mark, self._unconfirmed = mark, False

    async def remember(self, doc_ids: list[str]) -> None:
        """Have the next session send these again, unless this one gets as far as `save`."""
        await self.save(self.mark.seq, sorted({*self.mark.retry, *doc_ids}))

    async def _offer(self, mark: Mark) -> bool:
        try:
            await self._source.put_local(self._source_id, self._log(mark))
        except SofaError:
            return False
        return True

    def _log(self, mark: Mark) -> bytes:
        return jsontext.encode(_Log([mark, *self._earlier]))


class UnsavedCheckpoint(Checkpoint):
    """For `use_checkpoints: false`. Neither end keeps it, so it lasts as long as the run."""

    async def load(self, previous: Checkpoint | None = None) -> None:
        if previous and previous._infos == self._infos:
            self.mark = previous.mark

    async def save(self, seq: Seq, retry: list[str]) -> None:
        await self.verify()
        if (seq, retry) != (self.mark.seq, self.mark.retry):
            self.mark = msgspec.structs.replace(self.mark, seq=seq, retry=retry)


async def _read(peer: Peer, doc_id: str) -> list[Mark]:
    with suppress(BadRequest):
        return jsontext.parse_as(_Log, await peer.get_local(doc_id) or b"{}", doc_id).marks
    return []
