"""The replicator's own merge, for a push that the target answered with `conflict`."""

import sys

from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import Conflict
from sofadb.history.graph import Decision
from sofadb.history.incoming import Incoming
from sofadb.history.policy import POLICY_ID
from sofadb.history.push import prefer, receive
from sofadb.history.revision import Revision
from sofadb.pacing import sized
from sofadb.replication.peer import Peer
from sofadb.replication.sender import push_with_attachments
from sofadb.sandbox.python import PythonSandbox
from sofadb.service import Policies, SystemAuthor
from sofadb.wire.document import Limits
from sofadb.wire.exchange import Ask, Result
from sofadb.wire.record import Record, check_record, graph_record, revisions_of

_ATTEMPTS = 20
_ANY_SIZE = Limits(document_bytes=sys.maxsize, depth=500)


class ReplicatorMerge:
    def __init__(self, source: Peer, target: Peer, sandbox: PythonSandbox, by_digest: bool) -> None:
        self._known = () if by_digest else None
        self._source, self._target = source, target
        self._policies = Policies(target.name, sandbox)
        self._author = SystemAuthor("")

    async def follow_policy(self) -> None:
        found = await _fetch(self._target, Ask(POLICY_ID, only=[]))
        await self._policies.follow(found[0] if found else None)

    async def settle(self, doc_id: str, record: bytes) -> Result:
        """Push a revision that holds both the record's heads and the target's."""
        pushed = await _revisions(record)
        for _ in range(_ATTEMPTS):
            offered, clashes = pushed, 0
            if theirs := await _fetch(self._target, Ask(doc_id)):
                try:
                    decision = await self._merge(doc_id, theirs, pushed)
                except Conflict as refusal:
                    return Result(doc_id, refusal.error)
                if decision.top.id == theirs[0].id:
                    return Result(doc_id, "ok", decision.top.id)
                offered, clashes = [_holding_both(decision, theirs[0]), *pushed], decision.clashes
            joined = graph_record(doc_id, offered, self._known)
            (result,) = await push_with_attachments(
                self._source, self._target, [jsontext.encode(joined)]
            )
            if result.status == "ok" and theirs:
                return replace(result, status="merged", clashes=clashes)
            if result.status != "conflict":
                return replace(result, clashes=result.clashes or clashes)
        return replace(result, reason="the target kept changing while the document was merged")

    async def _merge(self, doc_id: str, theirs: list[Revision], pushed: list[Revision]) -> Decision:
        both = Incoming(_Ends(doc_id, self._target, self._source), None)
        await both.take([*theirs, *await _fetch(self._source, Ask(doc_id))])
        merger = self._policies.merger(doc_id)
        return await receive(both, theirs[0], pushed, merger, self._author, insist=True)


def _holding_both(decision: Decision, theirs: Revision) -> Revision:
    """A target takes no member's word for what a pruned history held, so the graph must say it."""
    if decision.status == "merged":
        return decision.top
    return prefer(decision.top, theirs, decision.top.node, 0)


class _Ends:
    """A `History` that has nothing but the bodies, which it fetches from whichever end has them."""

    def __init__(self, doc_id: str, *peers: Peer) -> None:
        self._doc_id = doc_id
        self._peers = peers

    async def get(self, rev: str) -> Revision | None:
        return None

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        return None

    async def with_body(self, rev: str) -> Revision | None:
        for peer in self._peers:
            for revision in await _fetch(peer, Ask(self._doc_id, only=[rev])):
                if revision.id == rev and revision.body is not None:
                    return revision
        return None


async def _fetch(peer: Peer, ask: Ask) -> list[Revision]:
    (text,) = await peer.records([replace(ask, known=[])], "top")
    return await _revisions(text) if text else []


async def _revisions(text: bytes) -> list[Revision]:
    def read() -> list[Revision]:
        record = jsontext.parse_as(Record, text, "a record")
        check_record(record)
        return revisions_of(record, _ANY_SIZE, 0)

    return await sized(len(text), read)
