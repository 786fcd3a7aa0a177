"""A database in this process, in CouchDB's terms."""

from collections.abc import AsyncGenerator, Sequence

from sofadb.couch import inbound, outbound
from sofadb.database.caller import OWNER
from sofadb.database.catalog import Catalog
from sofadb.database.history import StoredHistory
from sofadb.errors import TooLarge
from sofadb.history.revision import check_rev
from sofadb.pacing import breathe, paced, sized
from sofadb.replication.couchdb.peer import FETCH_BYTES, Revs, SentLeaf
from sofadb.service.exchange import Result, refusal
from sofadb.wire.document import parse_flat

_WITH_LINE = outbound.ReadOptions(revs=True)


class LocalEnd:
    def __init__(self, catalog: Catalog, name: str) -> None:
        self._catalog, self._name = catalog, name

    async def leaves(self, doc_id: str) -> list[SentLeaf]:
        history = await (await self._catalog.get(self._name)).contents.history(doc_id)
        found = await _open(history, None) if history.top else []
        return [each for each in found if isinstance(each, SentLeaf)]

    async def missing(self, leaves: Revs) -> Revs:
        asked = {doc_id: [check_rev(rev) for rev in revs] for doc_id, revs in leaves.items()}
        answer = await inbound.revs_diff(await self._catalog.get(self._name), asked, OWNER)
        return {doc_id: row["missing"] for doc_id, row in answer.items()}

    async def fetch(self, wanted: Revs) -> list[SentLeaf | Result]:
        found, size = [], 0
        async with (await self._catalog.get(self._name)).snapshot() as contents:
            for doc_id, revs in wanted.items():
                leaves = await _open(await contents.history(doc_id), list(revs))
                size += sum(len(each.text) for each in leaves if isinstance(each, SentLeaf))
                if size > FETCH_BYTES and len(wanted) > 1:
                    raise TooLarge("these documents are too large for one batch")
                found += leaves
        await breathe()
        return found

    async def read(self, version: SentLeaf, name: str) -> AsyncGenerator[bytes, None]:
        contents = (await self._catalog.get(self._name)).contents
        async for chunk in contents.attachment(version.files[name].digest):
            yield chunk

    async def write(self, docs: Sequence[bytes]) -> list[Result]:
        database = await self._catalog.get(self._name)
        parsed = await paced(docs, lambda _, text: parse_flat(text, database.limits))
        refused = await inbound.accept(database, parsed, OWNER)
        return [refusal(doc_id, error) for doc_id, _, error in refused]


async def _open(history: StoredHistory, revs: list[str] | None) -> list[SentLeaf | Result]:
    found: list[SentLeaf | Result] = []
    async for each in outbound.open_revisions(history, revs, latest=True):
        if isinstance(each, str):
            found.append(Result(history.id, "not_found", reason=f"the source no longer has {each}"))
        else:
            text = await outbound.render(history, each, _WITH_LINE)
            found.append(await sized(len(text), SentLeaf.of, text))
    return found
