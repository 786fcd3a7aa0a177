"""A peer pushes to a classic database, which keeps its leaves just as they are."""

from collections.abc import Mapping, Sequence

from sofadb.couch.leaves import Leaf, Missing
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.writing.attachments import with_stubs
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.push import push_leaf
from sofadb.errors import SofaError
from sofadb.history import classic
from sofadb.history.revision import Revision, generation
from sofadb.history.write import Edit
from sofadb.pacing import unhurried


async def revs_diff(database: Database, asked: Mapping[str, list[str]]) -> dict[str, Missing]:
    answer = {}
    async for page in database.contents.tops(list(asked)):
        for doc_id, top in page:
            missing, ancestors = list(dict.fromkeys(asked[doc_id])), []
            if top:
                tree = database.contents.history_of(doc_id, top)
                missing = [r async for r in unhurried(missing) if not await classic.knows(tree, r)]
                highest = max(map(generation, missing), default=0)
                ancestors = [rev for rev, _ in classic.leaves_of(tree) if generation(rev) < highest]
            if missing:
                answer[doc_id] = Missing(missing, ancestors)
    return answer


async def take(
    database: Database, draft: Draft, leaves: Sequence[Leaf], caller: Caller
) -> dict[str, SofaError]:
    """Returns the refusals, by revision."""
    refused = {}
    async for leaf in unhurried(leaves):
        try:
            needs_base = leaf.doc.attachments or database.designs.validators or draft.id[0] == "_"
            base = await _nearest_body(draft, leaf) if needs_base else None
            body = await with_stubs(draft, leaf.doc, base, generation(leaf.rev), pushed=True)
            edit = Edit(base.id if base else None, body, leaf.doc.deleted)
            await push_leaf(database, draft, leaf.line, edit, caller)
        except SofaError as error:
            if error.status >= 500:
                raise
            refused[leaf.rev] = error.with_traceback(None)
    return refused


async def _nearest_body(draft: Draft, leaf: Leaf) -> Revision | None:
    for rev in leaf.line[: draft.revs_limit + 1] if draft.top else ():
        if found := await draft.with_body(rev):
            return found
    return None
