"""A CouchDB peer pushes: `_revs_diff`, and then writes with `new_edits=false`.

Only `_revs_diff` shows a document's leaves together. They then arrive one by one, in any order,
perhaps through another server. So what it showed is stored as the expected leaves, and a tombstone
waits among them until it is known whether a live leaf stands beside it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from sofadb.couch import ids
from sofadb.couch.jobs import take_masked
from sofadb.couch.leaves import Leaf, revisions_of
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.history import StoredHistory
from sofadb.database.layout import ExpectedLeaf, ExpectedLeaves
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.transaction import Job
from sofadb.errors import Conflict, NotFound, SofaError
from sofadb.history import lives
from sofadb.history.graph import Decision, on_main_line
from sofadb.history.kinship import held
from sofadb.history.push import prefer, shelve
from sofadb.history.revision import Revision, generation, rev_order
from sofadb.history.write import Edit, WriteOptions
from sofadb.jsontext import Object
from sofadb.pacing import breathe, paced, unhurried
from sofadb.wire.document import DESIGN, SentDocument, check_size
from sofadb.wire.job import is_job

_MAX_EXPECTED = 1000
_LEAVES_PER_BREATH = 8
_FEW_HEADS = 8
"""Each push folds all the top's heads again, so past this many the pushes share one fold."""


async def revs_diff(database: Database, asked: Mapping[str, list[str]], caller: Caller) -> Object:
    answer: Object = {}
    jobs = []
    async for page in database.contents.tops(list(asked)):
        for doc_id, top in page:
            history, revs = database.contents.history_of(doc_id, top), asked[doc_id]
            leaves = [rev for rev in dict.fromkeys(revs) if not ids.marked(rev)]
            known = {rev async for rev in unhurried(leaves) if await history.get(rev)}
            missing = [rev for rev in leaves if rev not in known]
            lingering = [
                rev for rev in leaves if rev in known and await _lingers(history, rev, known)
            ]
            may_write = caller.manages or not doc_id.startswith(DESIGN)
            noted = missing if may_write else []
            if lingering or (noted and len(leaves) > 1):
                jobs.append(Job(doc_id, partial(_remember, database, leaves, noted, lingering)))
            if may_write and not missing and (tombstone := await _overruling(history, revs)):
                jobs.append(Job(doc_id, partial(_await_again, database, tombstone, revs)))
                answer[doc_id] = {"missing": [tombstone]}
            if missing:
                # Markers are wanted only beside a new leaf, whose ancestry they may complete.
                answer[doc_id] = {"missing": [rev for rev in revs if rev not in known]}
                if history.top and generation(history.top.id) < max(map(generation, missing)):
                    answer[doc_id]["possible_ancestors"] = [history.top.id]
    await database.writer.run(jobs)
    for job in jobs:
        job.result()
    return answer


async def _lingers(history: StoredHistory, rev: str, leaves: set[str]) -> bool:
    """Whether the peer's leaf is a finished branch that nothing on offer would finish for it."""
    assert history.top and history.stored
    if rev == history.top.id or rev in history.stored.finished:
        return False
    revision = await history.get(rev)
    if revision is None or revision.deleted:
        return False
    return history.top.id in leaves or not await on_main_line(history, history.top, rev)


async def _overruling(history: StoredHistory, revs: list[str]) -> str | None:
    """A tombstone that was taken for a resolution here, and for a delete by another server.

    That server has finished our top, which leaves the peer no live leaf. Unless the delete wins
    here too, the two differ for ever.
    """
    top = history.top
    if top is None or top.deleted or ids.marker_for(top.id) not in revs:
        return None
    leaves = [leaf for rev in revs if not ids.marked(rev) and (leaf := await history.get(rev))]
    if not all(leaf.deleted for leaf in leaves):
        return None
    return max((leaf.id for leaf in leaves if lives.beats(leaf, top)), key=rev_order, default=None)


async def _await_again(database: Database, tombstone: str, revs: list[str], draft: Draft) -> None:
    if draft.top and (marker := ids.marker_for(draft.top.id)) in revs:
        draft.keep_expected(
            await draft.expected() | {tombstone: ExpectedLeaf([marker], database.author.now())}
        )


async def _remember(
    database: Database, leaves: list[str], missing: list[str], lingering: list[str], draft: Draft
) -> None:
    expected = await draft.expected()
    if len(leaves) > 1:
        for rev in missing[-_MAX_EXPECTED:]:
            beside = [leaf for leaf in leaves[: _MAX_EXPECTED + 1] if leaf != rev][:_MAX_EXPECTED]
            earlier = expected.pop(rev, ExpectedLeaf([], 0))
            expected[rev] = replace(earlier, beside=beside, time=database.author.now())
        draft.keep_expected(dict(list(expected.items())[-_MAX_EXPECTED:]))
    draft.finish(lingering)


async def accept(
    database: Database, docs: Sequence[SentDocument], caller: Caller
) -> list[tuple[str, str, SofaError]]:
    """Take documents whose attachments are uploaded. Returns the refused: id, rev and why."""
    leaves = await paced([doc.revisions or b"" for doc in docs], lambda n, _: Leaf.of(docs[n]))
    return await accept_leaves(database, leaves, caller)


async def accept_leaves(
    database: Database, sent: Sequence[Leaf], caller: Caller
) -> list[tuple[str, str, SofaError]]:
    leaves: dict[str, list[Leaf]] = {}
    for leaf in sent:
        assert leaf.doc.id
        leaves.setdefault(leaf.doc.id, []).append(leaf)

    async def take(draft: Draft, arrived: list[Leaf]) -> dict[str, SofaError]:
        return await _Arrival(database, caller, draft, await draft.expected(), arrived).take()

    async def work(draft: Draft) -> dict[str, SofaError]:
        if is_job(database.name, draft.id):
            return await take_masked(database.contents, draft, leaves[draft.id], take)
        return await take(draft, leaves[draft.id])

    jobs = [Job(doc_id, work) for doc_id in leaves]
    await database.run_pushes(jobs)
    refusals = [(job.id, rev, error) for job in jobs for rev, error in job.result().items()]
    database.meter.writes["synced"] += len(sent) - len(refusals)
    database.meter.writes.update(error.error for _, _, error in refusals)
    return refusals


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
        self._finished = [branch for leaf in leaves if (branch := ids.marked(leaf.rev))]
        self._leaves = sorted(
            (leaf for leaf in leaves if not ids.marked(leaf.rev)),
            key=lambda leaf: rev_order(leaf.rev),
        )
        self._refused: dict[str, SofaError] = {}
        self._waiting: dict[str, _Push] = {}

    async def take(self) -> dict[str, SofaError]:
        try:
            self._caller.check_may_write(self._draft.id)
        except SofaError as error:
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
            elif leaf.doc.deleted and leaf.rev not in inner:
                named = [rev for rev in expectation.beside if not ids.marked(rev)]
                beside = {*named, *(tip.rev for tip in tips)} - set(leaf.line)
                self._expected[leaf.rev] = ExpectedLeaf(
                    sorted(beside), expectation.time, (leaf.line, leaf.doc.body), self._caller
                )
            else:
                await self._guarded(leaf, expectation.time, None, self._caller)
        await self._push_waiting()
        await self._release_tombstones()
        await self._push_waiting()
        await self._finish_branches(tips)
        if self._expected != before:
            self._draft.keep_expected(self._expected)
        return self._refused

    async def _overrules(self, leaf: Leaf, expectation: ExpectedLeaf) -> Revision | None:
        """The shelved tombstone, if it was asked for again and the top has not moved since."""
        top = self._draft.top
        if top and expectation.beside == [ids.marker_for(top.id)]:
            return await self._draft.with_body(leaf.rev)
        return None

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
                push.revisions[0].deleted for push in self._waiting.values()
            ):
                await self._push_waiting()
            top = self._draft.top
            live = [
                other
                for other in others
                if other and top and not (other.deleted or lives.is_over(other, top))
            ]
            if live or None not in others:
                assert expectation.held
                del self._expected[rev]
                leaf = Leaf(expectation.held[0], SentDocument(None, rev, True, expectation.held[1]))
                winner = max(live, key=lambda each: rev_order(each.id), default=None)
                await self._guarded(leaf, expectation.time, winner, expectation.sender)

    async def _guarded(
        self, leaf: Leaf, time: int, winner: Revision | None, sender: Caller
    ) -> None:
        """Leaves that came together share a time, so that CouchDB's winner is the newer here."""
        with self._refusing(leaf):
            known = await self._draft.get(leaf.rev)
            if known is None or known.body is None:
                node = self._database.author.node
                revisions = await revisions_of(self._draft, leaf, node, time, self._finished)
                # Stubs count, or the next replica would refuse what this one took.
                check_size(revisions[0].body or b"", self._database.limits, "the document")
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

    async def _push(self, push: _Push) -> None:
        if self._waiting and next(iter(self._waiting.values())).sender != push.sender:
            await self._push_waiting()
        self._waiting[push.leaf.rev] = push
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
                    await self._database.receive(draft, revisions, sender, insist=True)
                except Conflict:
                    await self._shelve(revisions)
            return
        try:
            await self._database.receive_together(draft, [p.revisions for p in pushes], sender)
        except SofaError as error:
            if error.status >= 500:
                raise
            await breathe()
            await self._push_together(pushes[: len(pushes) // 2])
            await self._push_together(pushes[len(pushes) // 2 :])

    async def _shelve(self, revisions: list[Revision]) -> None:
        assert self._draft.top
        await self._draft.apply(await shelve(self._draft, self._draft.top, revisions), self._now)

    async def _resolve(self, push: _Push, winner: Revision) -> None:
        """The app chose `winner`. Whatever of the losing branch is merged here gives way to it."""
        draft, top, tombstone = self._draft, self._draft.top, push.revisions
        assert top
        loser = await draft.get(tombstone[-1].parents[0]) if tombstone[-1].parents else None
        await self._shelve(tombstone)
        if loser is None or winner.body is None or lives.is_over(loser, top):
            return
        if await held(draft, winner, [loser]) or not await held(draft, top, [loser]):
            return
        choice = prefer(winner, loser, self._database.author.node, self._now)
        await self._push(push._replace(revisions=[choice]))


def clear_entry_job(database: Database, doc_id: str, loser: str, caller: Caller) -> Job[Decision]:
    """Deleting an id from `_conflicts` clears that entry, if it is still there."""

    async def work(draft: Draft) -> Decision:
        caller.check_may_write(doc_id)
        top = draft.top
        if top is None or top.body is None:
            raise NotFound("missing")
        if top.deleted or loser not in top.conflicts.revs:
            return Decision("ok", top.id, top)
        terms = WriteOptions(keep_conflicts=True, resolves=frozenset([loser]))
        return await database.write_job(doc_id, Edit(top.id, top.body), terms, caller).work(draft)

    return Job(doc_id, work)
