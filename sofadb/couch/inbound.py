"""A CouchDB peer pushes its leaves, with `new_edits=false`.

A tombstone waits among the expected leaves until those beside it show whether it is a delete.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from msgspec.structs import replace

from sofadb.couch import classic, forward, ids
from sofadb.couch.leaves import (
    BESIDE_REFUSED,
    Leaf,
    Seen,
    by_document,
    keep_secrets,
    revisions_of,
    revival,
    without_secrets,
)
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.layout import ExpectedLeaf, ExpectedLeaves
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.push import push, push_together
from sofadb.database.writing.transaction import Transaction
from sofadb.errors import Conflict, SofaError
from sofadb.history import lives
from sofadb.history.fold import with_merged_rights
from sofadb.history.graph import on_main_line
from sofadb.history.kinship import has_rival, held
from sofadb.history.push import shelve
from sofadb.history.revision import Revision, prefer, rev_order
from sofadb.pacing import breathe
from sofadb.wire.document import Refusal, SentDocument, check_size
from sofadb.wire.job import is_job

_LEAVES_PER_BREATH = 8
_FEW_HEADS = 8
"""Each push folds all the top's heads again, so past this many the pushes share one fold."""


async def accept(
    database: Database, docs: Sequence[SentDocument], caller: Caller, unread: Sequence[Refusal] = ()
) -> list[Refusal]:
    """Take leaves whose attachments are uploaded, and return those that are refused.

    `unread` are the leaves of the same request that were refused before they got here.
    """
    leaves, refused = await by_document(docs, unread, database.is_classic)
    failures: dict[str, dict[str, SofaError]] = {}
    with Transaction(
        database, leaves, pushed=True, with_expected=not database.is_classic
    ) as transaction:
        while transaction.pending:
            async for draft in transaction.drafts():
                arrived, secrets, before = leaves[draft.id], None, draft.top
                if is_job(database.name, draft.id):
                    arrived, secrets = await without_secrets(draft, arrived)
                if draft.revs_limit:
                    failures[draft.id] = await classic.take(database, draft, arrived, caller)
                elif (quick := await forward.take(database, draft, arrived, caller)) is not None:
                    failures[draft.id] = quick
                else:
                    arrival = _Arrival(database, caller, draft, await draft.expected(), arrived)
                    failures[draft.id] = await arrival.take()
                if secrets is not None and draft.top is not before:
                    await keep_secrets(draft, secrets)
            await transaction.commit()
    failed = [
        Refusal(doc_id, rev, False, error)
        for doc_id in leaves
        for rev, error in failures[doc_id].items()
    ]
    writes = database.shared.meter.writes
    writes["synced"] += sum(map(len, leaves.values())) - len(failed)
    writes.update(each.error.error for each in failed)
    return refused + failed


class _Push(NamedTuple):
    leaf: Leaf
    revisions: list[Revision]
    sender: Caller


class _Arrival:
    def __init__(
        self,
        database: Database,
        caller: Caller,
        draft: Draft,
        expected: ExpectedLeaves,
        leaves: Sequence[Leaf],
    ) -> None:
        self._database = database
        self._caller = caller
        self._draft = draft
        self._expected = expected
        self._now = database.author.now()
        self._finished = {
            branch: leaf.line[2:] for leaf in leaves if (branch := ids.marked(leaf.rev))
        }
        self._leaves = sorted(
            (leaf for leaf in leaves if not ids.marked(leaf.rev)),
            key=lambda leaf: rev_order(leaf.rev),
        )
        self._refused: dict[str, SofaError] = {}
        self._waiting: dict[str, _Push] = {}
        self._merger = database.policies.merger(draft.id)
        self._infers = self._merger.policy.tombstones == "infer"
        if not self._infers:
            self._leaves.sort(key=lambda leaf: not leaf.doc.deleted)
        self._earlier = draft.arrivals
        """How many revisions had arrived before this request."""

    async def take(self) -> dict[str, SofaError]:
        try:
            self._draft.admit(self._caller)
        except SofaError as error:
            if error.status >= 500:
                raise
            return {leaf.rev: error for leaf in self._leaves}
        before = dict(self._expected)
        inner = {rev for leaf in self._leaves for rev in leaf.line[1:]}
        tips = [leaf for leaf in self._leaves if leaf.rev not in inner]
        self._follow_edits(tips)
        for count, leaf in enumerate(self._leaves, 1):
            if count % _LEAVES_PER_BREATH == 0:
                await breathe()
            expectation = self._claim(leaf)
            if not self._waiting.keys().isdisjoint(leaf.line) or len(expectation.beside) == 1:
                await self._push_waiting()
            if overruling := await self._overrules(leaf, expectation):
                await self._push(_Push(leaf, [overruling], self._caller))
            elif leaf.doc.deleted and leaf.rev not in inner and self._infers:
                named = [rev for rev in expectation.beside if not ids.marked(rev)]
                beside = {*named, *(tip.rev for tip in tips), *await self._orphaned(leaf)}
                beside -= set(leaf.line)
                self._expected[leaf.rev] = ExpectedLeaf(
                    sorted(beside), expectation.time, (leaf.line, leaf.doc.body), self._caller
                )
            else:
                await self._guarded(leaf, expectation, None, self._caller)
        await self._push_waiting()
        await self._release_tombstones()
        await self._push_waiting()
        await self._revive()
        await self._finish_branches(tips)
        guard = self._draft.guard
        if guard and not (self._draft.top or guard.is_writer(self._caller)):
            # Nothing may lie in wait for whoever takes this id.
            held_back = [leaf.rev for leaf in self._leaves if leaf.rev in self._expected]
            return dict.fromkeys(held_back, BESIDE_REFUSED) | self._refused
        if self._expected != before:
            self._draft.keep_expected(self._expected)
        return self._refused

    async def _overrules(self, leaf: Leaf, expectation: ExpectedLeaf) -> Revision | None:
        """The shelved tombstone, if it was asked for again and the reason still holds."""
        top = self._draft.top
        if top and expectation.beside in ([ids.marker_for(top.id)], [leaf.rev]):
            return await self._draft.with_body(leaf.rev)
        return None

    async def _orphaned(self, tombstone: Leaf) -> list[str]:
        """The branches whose markers the peer took without the top that finished them.

        They were its live leaves, and still count as such. With another server's markers among
        them, that server's top may have taken the place of ours.
        """
        draft, ours = self._draft, self._draft.stored.finished if self._draft.stored else ()
        if not (top := draft.top) or not set(self._finished) <= set(ours):
            return []
        found = [await draft.get(rev) for rev in self._finished if rev not in tombstone.line]
        branches = [branch for branch in found if branch]
        heads = [head for each in branches for rev in each.heads if (head := await draft.get(rev))]
        for rev in tombstone.line[1:] if heads else ():
            if parent := await draft.get(rev):
                # A branch that a resolution ended was finished by no top.
                apart = await held(draft, top, heads) - await held(draft, parent, heads)
                return [branch.id for branch in branches if not apart.isdisjoint(branch.heads)]
        return []

    async def _revive(self) -> None:
        """Another server took our top for an edit of a deleted life, and so finished it.

        It will take a child of that marker for the re-creation that this is.
        """
        draft, top = self._draft, self._draft.top
        for marker in [rev for rev in self._expected if ids.marked(rev)]:
            beside = [await draft.get(rev) for rev in self._expected[marker].beside]
            if top and not top.deleted and ids.marked(marker) == top.id:
                if None in beside:
                    continue
                if all(each and each.deleted for each in beside):
                    line = [ids.revival_of(marker), marker, top.id]
                    leaf = Leaf(line, SentDocument(None, line[0], False, b"{}"))
                    await self._push(_Push(leaf, revival(top, marker), self._caller))
                    await self._push_waiting()
            del self._expected[marker]

    async def _finish_branches(self, tips: list[Leaf]) -> None:
        """A leaf that the top held already changes nothing, but its sender still needs a marker."""
        if top := self._draft.top:
            live = [t.rev for t in tips if not (t.doc.deleted or t.rev in self._refused)]
            if off := [rev for rev in live if not await on_main_line(self._draft, top, rev)]:
                self._draft.finish(off)

    def _follow_edits(self, tips: list[Leaf]) -> None:
        """A leaf that was edited after `_revs_diff` never comes: await its successor instead."""
        successors = {rev: tip.rev for tip in reversed(tips) for rev in tip.line[1:]}
        for rev, expectation in self._expected.items():
            if not successors.keys().isdisjoint(expectation.beside):
                beside = {successors.get(each, each) for each in expectation.beside}
                self._expected[rev] = replace(expectation, beside=sorted(beside))

    def _claim(self, leaf: Leaf) -> ExpectedLeaf:
        """What `_revs_diff` said of this leaf, or of an ancestor that it has replaced since."""
        found = [self._expected.pop(rev) for rev in leaf.line if rev in self._expected]
        return found[0] if found else ExpectedLeaf([], self._now)

    async def _release_tombstones(self) -> None:
        waiting = {
            rev: expectation for rev, expectation in self._expected.items() if expectation.held
        }
        for count, (rev, expectation) in enumerate(waiting.items(), 1):
            if count % _LEAVES_PER_BREATH == 0:
                await breathe()
            others = [
                await self._draft.get(each) for each in expectation.beside if each not in waiting
            ]
            if any(other and not other.deleted for other in others) and any(
                each.revisions[0].deleted for each in self._waiting.values()
            ):
                await self._push_waiting()
            top = self._draft.top
            live = [
                other
                for other in others
                if other and top and not (other.deleted or lives.is_over(other, top))
            ]
            if live and not await self._has_rival(expectation, waiting):
                live = []
            if live or None not in others:
                assert expectation.held
                del self._expected[rev]
                leaf = Leaf(expectation.held[0], SentDocument(None, rev, True, expectation.held[1]))
                winner = max(live, key=lambda each: rev_order(each.id), default=None)
                await self._guarded(leaf, expectation, winner, expectation.sender)

    async def _has_rival(self, tombstone: ExpectedLeaf, waiting: ExpectedLeaves) -> bool:
        """Whether the app may have deleted its parent to resolve a conflict. In doubt, it may."""
        draft = self._draft
        assert draft.top and tombstone.held
        line = tombstone.held[0]
        parent = await draft.kept(line[1]) if len(line) > 1 else None
        if parent is None or parent.arrival > self._earlier:
            return True
        came_since_listed = tombstone.time != self._now and parent.arrived > tombstone.time
        if came_since_listed or not await on_main_line(draft, draft.top, line[1]):
            return True
        tips = [draft.top.id]
        for rev in tombstone.beside:
            if rev in waiting and (other := waiting[rev].held):
                tips += [] if line[1] in other[0] else other[0][1:2]
            elif await draft.get(rev):
                tips.append(rev)
        return await has_rival(draft, parent.revision, tips)

    async def _guarded(
        self, leaf: Leaf, expectation: ExpectedLeaf, winner: Revision | None, sender: Caller
    ) -> None:
        """Leaves that came together share a time, so that CouchDB's winner is the newer here."""
        with self._refusing(leaf):
            self._draft.admit(sender)
            known = await self._draft.get(leaf.rev)
            if known is None or known.body is None:
                seen = Seen(self._finished, expectation.beside, expectation.time)
                node = self._database.author.node
                revisions = await revisions_of(self._draft, leaf, node, seen, self._merger)
                # Stubs count, or the next replica would refuse what this one took.
                check_size(revisions[0].body or b"", self._database.shared.limits, "the document")
                if winner:
                    await self._resolve(_Push(leaf, revisions, sender), winner)
                else:
                    await self._push(_Push(leaf, revisions, sender))

    @contextmanager
    def _refusing(self, leaf: Leaf) -> Iterator[None]:
        try:
            yield
        except SofaError as error:
            if error.status >= 500:
                raise
            self._refused[leaf.rev] = error

    async def _push(self, new: _Push) -> None:
        if self._waiting and next(iter(self._waiting.values())).sender != new.sender:
            await self._push_waiting()
        self._waiting[new.leaf.rev] = new
        if not self._draft.top or len(self._draft.top.heads) <= _FEW_HEADS:
            await self._push_waiting()

    async def _push_waiting(self) -> None:
        if pushes := list(self._waiting.values()):
            self._waiting.clear()
            await self._push_together(pushes)

    async def _push_together(self, pushes: list[_Push]) -> None:
        """What is refused together is halved, until the leaf at fault stands alone."""
        draft, (leaf, revisions, sender) = self._draft, pushes[0]
        if len(pushes) == 1:
            with self._refusing(leaf):
                try:
                    await push(self._database, draft, revisions, sender, insist=True)
                except Conflict:
                    await self._shelve(revisions)
                if revisions[0].join and not await draft.get(leaf.rev):
                    # It held nothing new, but the peer may build on it.
                    await self._shelve(revisions)
            return
        try:
            await push_together(self._database, draft, [p.revisions for p in pushes], sender)
        except SofaError as error:
            if error.status >= 500:
                raise
            await breathe()
            await self._push_together(pushes[: len(pushes) // 2])
            await self._push_together(pushes[len(pushes) // 2 :])

    async def _shelve(self, revisions: list[Revision]) -> None:
        assert self._draft.top
        await self._draft.apply(await shelve(self._draft, self._draft.top, revisions), self._now)

    async def _resolve(self, ending: _Push, winner: Revision) -> None:
        """The app chose `winner`. Whatever of the losing branch is merged here gives way to it."""
        draft, top, tombstone = self._draft, self._draft.top, ending.revisions
        assert top
        loser = await draft.get(tombstone[-1].parents[0]) if tombstone[-1].parents else None
        if draft.guard and tombstone[0].body != b"{}":
            # The history would show its data to the top's writers.
            await draft.guard.check_push(tombstone)
        await self._shelve(tombstone)
        if loser is None or winner.body is None or lives.is_over(loser, top):
            return
        if await held(draft, winner, [loser]) or not await held(draft, top, [loser]):
            return
        choice = prefer(winner, loser, self._database.author.node, self._now)
        if self._merger.sharing:
            choice = await with_merged_rights(draft, choice, [winner, loser], self._merger)
        await self._push(ending._replace(revisions=[choice]))
