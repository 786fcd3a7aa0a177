"""`_revs_diff`, the only request that shows a document's leaves at a peer together.

They then arrive one by one, in any order, perhaps through another server. So what it showed is
stored as the expected leaves.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from sofadb.couch import classic, ids
from sofadb.couch.leaves import Missing
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.history import StoredHistory
from sofadb.database.layout import ExpectedLeaf
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.transaction import Transaction
from sofadb.history import lives
from sofadb.history.graph import on_main_line
from sofadb.history.revision import generation, rev_order
from sofadb.pacing import unhurried
from sofadb.wire.document import DESIGN

_MAX_EXPECTED = 1000


async def revs_diff(
    database: Database, contents: Contents, asked: Mapping[str, list[str]], caller: Caller
) -> dict[str, Missing]:
    """`contents` are what the caller can see."""
    if database.is_classic:
        return await classic.revs_diff(database, asked)
    names = caller.names
    answer: dict[str, Missing] = {}
    shown: dict[str, tuple[list[str], list[str], list[str]]] = {}
    again: dict[str, dict[str, list[str]]] = {}
    async for page in contents.tops(list(asked)):
        for doc_id, top in page:
            if top is None and len(revs := asked[doc_id]) == 1 and not ids.marked(revs[0]):
                answer[doc_id] = Missing(revs)
                continue
            history, revs = contents.history_of(doc_id, top), asked[doc_id]
            leaves = [rev for rev in dict.fromkeys(revs) if not ids.marked(rev)]
            known = {rev async for rev in unhurried(leaves) if await history.get(rev)}
            missing = [rev for rev in leaves if rev not in known]
            lingering = [r for r in leaves if r in known and await _lingers(history, r, known)]
            may_write = caller.manages or not doc_id.startswith(DESIGN)
            if database.narrows(caller):
                may_write = bool(top and top.audience and top.audience.rights.lets_write(names))
                lingering = lingering if may_write else []
            expected = missing if may_write else []
            if lingering or (expected and len(leaves) > 1):
                shown[doc_id] = leaves, expected, lingering
            if may_write and (wanted := await _wanted_again(history, revs, bool(missing))):
                again[doc_id], answer[doc_id] = wanted, Missing(list(wanted))
            if missing:
                # Markers are wanted only beside a new leaf, whose ancestry they may complete.
                answer[doc_id] = Missing([rev for rev in revs if rev not in known])
                if history.top and generation(history.top.id) < max(map(generation, missing)):
                    answer[doc_id].possible_ancestors = [history.top.id]
    with Transaction(database, [*shown, *again]) as transaction:
        while transaction.pending:
            async for draft in transaction.drafts():
                if draft.guard and not draft.guard.is_writer(caller):
                    continue
                if draft.id in shown:
                    await _expect(draft, *shown[draft.id], database.author.now())
                for rev, beside in again.get(draft.id, {}).items():
                    expectation = ExpectedLeaf(beside[:_MAX_EXPECTED], database.author.now())
                    draft.keep_expected(await draft.expected() | {rev: expectation})
            await transaction.commit()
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


async def _wanted_again(
    history: StoredHistory, revs: list[str], news: bool
) -> dict[str, list[str]]:
    """What to ask for, and to expect beside it, when the peer may have no live leaf but we do.

    A tombstone that was taken for a resolution is a delete after all if it stands alone, or if
    another server has finished our top for its sake. If no tombstone explains why our top was
    finished, its marker is wanted, to build on. Otherwise the two would differ for ever.
    """
    top = history.top
    if top is None or top.deleted:
        return {}
    marker, named = ids.marker_for(top.id), [rev for rev in revs if not ids.marked(rev)]
    if len(revs) > 1 and marker not in revs:
        return {}
    leaves = [leaf for rev in named if (leaf := await history.get(rev))]
    if not all(leaf.deleted for leaf in leaves):
        return {}
    if not news and (winners := [leaf.id for leaf in leaves if lives.beats(leaf, top)]):
        tombstone = max(winners, key=rev_order)
        return {tombstone: [marker if marker in revs else tombstone]}
    # Without news, only once: a peer that refuses the other server's top would ask for ever.
    tried = any(top.id == ids.revival_of(parent) for parent in top.parents)
    return {marker: named} if marker in revs and (news or not tried) else {}


async def _expect(
    draft: Draft, leaves: list[str], missing: list[str], lingering: list[str], now: int
) -> None:
    expected = await draft.expected()
    if len(leaves) > 1:
        for rev in missing[-_MAX_EXPECTED:]:
            beside = [leaf for leaf in leaves[: _MAX_EXPECTED + 1] if leaf != rev][:_MAX_EXPECTED]
            earlier = expected.pop(rev, ExpectedLeaf([], 0))
            expected[rev] = replace(earlier, beside=beside, time=now)
        draft.keep_expected(dict(list(expected.items())[-_MAX_EXPECTED:]))
    draft.finish(lingering)
