"""What `advice` says about a stored database. Nothing is written, and no merge is metered."""

from collections.abc import AsyncIterator
from contextlib import suppress

from sofadb.advice import advisor, sides
from sofadb.advice.advisor import Advice
from sofadb.advice.conflicts import Branched, Conflicted, Traced
from sofadb.advice.sides import Comparison
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.policies import load_policy
from sofadb.database.system.users import USERS
from sofadb.errors import BadRequest
from sofadb.history.merger import Merger
from sofadb.history.policy import POLICY_ID, Policy
from sofadb.history.revision import Revision
from sofadb.pacing import breathe, sized
from sofadb.scope.scope import Scope
from sofadb.service.revisions import check_whole


async def comparison(scope: Scope, doc_id: str) -> Comparison:
    merger = await _merger(scope.database, doc_id)
    async with scope.snapshot() as contents:
        history = await contents.history(doc_id)
        await history.readable(None)
        check_whole(history)
        # During a switch, a merging database still has documents with several leaves.
        branched = history.revs_limit or any(not deleted for _, deleted in history.others)
        return await (sides.of_leaves if branched else sides.of_entries)(history, merger)


async def advice(database: Database) -> Advice:
    async def documents() -> AsyncIterator[Conflicted]:
        async for page in database.contents.conflicted(Span()):
            for doc_id, _ in page:
                await breathe()
                # It may have been resolved or purged since it was listed.
                history = await database.contents.history(doc_id)
                if any(not deleted for _, deleted in history.others):
                    yield Branched(doc_id, history)
                elif history.top and history.top.conflicts:
                    yield await Traced.of(doc_id, history, history.top)

    stored, metadata = await _policy(database), database.metadata
    policy = await sized(stored.size, lambda: stored.data)
    found = Advice(metadata.kind, metadata.switching, policy)
    await advisor.advise(found, documents, database.shared.python, database.name == USERS)
    return found


async def _policy(database: Database) -> Revision:
    """The one in force, or for a classic database the one that a switch would put in force."""
    top = (await database.contents.history(POLICY_ID)).top
    return top if top and not top.deleted else database.policies.default or Revision("", (), b"{}")


async def _merger(database: Database, doc_id: str) -> Merger:
    sandbox = database.shared.python
    if not database.is_classic:
        await database.follow_designs()
        stored = database.policies.merger(doc_id)
        return Merger(stored.policy, doc_id, sandbox, stored.broken, stored.sharing)
    policy = Policy()
    # Here `_design/merge` may be an ordinary design document.
    with suppress(BadRequest):
        policy = await load_policy((await _policy(database)).body or b"", sandbox)
    return Merger(advisor.policy_for(doc_id, policy, database.name == USERS), doc_id, sandbox)
