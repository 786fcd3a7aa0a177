"""The usual push: one live leaf, which begins a document or only lengthens its top's line.

It is a shortcut past `inbound.py`, and must store the same. Any doubt leaves the leaf to that.
"""

from collections.abc import Sequence

from sofadb.couch import ids
from sofadb.couch.leaves import Leaf
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.push import push_forward
from sofadb.errors import SofaError
from sofadb.history.revision import Revision
from sofadb.wire.document import check_size


async def take(
    database: Database, draft: Draft, leaves: Sequence[Leaf], caller: Caller
) -> dict[str, SofaError] | None:
    """Returns the refusals, by revision, or None if this is no fast-forward."""
    top, line, doc = draft.top, leaves[0].line, leaves[0].doc
    if len(leaves) > 1 or doc.deleted or doc.attachments or draft.id[0] == "_":
        return None
    if draft.guard or draft.field.name or ids.may_hold_marker(line) or await draft.expected():
        return None
    parents, timestamp = tuple(line[1:2]), database.author.now()
    if top:
        if top.deleted or top.join or top.conflicts or draft.finished or top.id not in line[1:]:
            return None
        line, timestamp = line[: line.index(top.id)], max(timestamp, top.timestamp + 1)
        for rev in line:
            if await draft.get(rev):
                return None
    node = database.author.node
    edit = Revision(line[0], parents, doc.body, node=node, timestamp=timestamp, partial=True)
    try:
        check_size(doc.body, database.shared.limits, "the document")
        await push_forward(database, draft, line, edit, caller)
    except SofaError as error:
        if error.status >= 500:
            raise
        return {edit.id: error.with_traceback(None)}
    return {}
