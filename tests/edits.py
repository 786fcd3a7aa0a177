"""Writing to a `Database` directly, below the door."""

from sofadb.database.caller import OWNER
from sofadb.database.writing.requests import Put
from sofadb.database.writing.write import write_many
from sofadb.history.graph import Decision
from sofadb.history.write import WriteOptions
from sofadb.wire.document import SentDocument


async def write(database, doc_id, edit, options=None, caller=OWNER) -> Decision:
    doc = SentDocument(None, None, edit.deleted, edit.body)
    request = Put(doc_id, options or WriteOptions(), edit.base, doc)
    [outcome] = await write_many(database, [request], caller)
    if not isinstance(outcome, Decision):
        raise outcome
    return outcome
