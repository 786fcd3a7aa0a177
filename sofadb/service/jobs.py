"""The documents of `_replicator`, as the server that runs them sees them: with their secrets."""

from collections.abc import AsyncIterator, Awaitable, Callable

from sofadb import jsontext
from sofadb.database import layout
from sofadb.database.caller import OWNER
from sofadb.database.catalog import Catalog
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.system import leases
from sofadb.database.system.jobs import with_secrets
from sofadb.database.writing.requests import Put
from sofadb.history.revision import Revision
from sofadb.history.write import WriteOptions
from sofadb.jsontext import Object
from sofadb.service.writing import write
from sofadb.wire.document import DESIGN, SentDocument
from sofadb.wire.job import REPLICATOR, JobSpec


class Job:
    """One revision of a job's document. Its `data` is masked."""

    def __init__(self, database: Database, doc_id: str, top: Revision) -> None:
        self.id, self.data = doc_id, top.data
        self.is_shared = database.store.shared
        """Other servers on the store may run it instead."""
        self._database, self._top, self._lease = database, top, database.keys.top(doc_id)

    async def spec(self) -> JobSpec:
        history = self._database.contents.history_of(self.id, None)
        return with_secrets(self._top.body or b"", await history.secrets())

    async def is_current(self) -> bool:
        top = await self._database.contents.bare_top(self.id)
        return top is not None and top.id == self._top.id

    async def amend(self, fields: Object) -> None:
        """Raises `Conflict` unless it is current."""
        doc = SentDocument(None, None, False, jsontext.encode(self.data | fields))
        await write(
            self._database, Put(self.id, WriteOptions(strict=True), self._top.id, doc), OWNER
        )

    async def alone(self, work: Callable[[], Awaitable[None]], status: Callable[[], bytes]) -> None:
        """Do `work` on one server at a time, and keep the others told of its `status`."""
        await leases.alone(self._database.store, self._lease, work, status)

    async def status_elsewhere(self) -> bytes | None:
        return await leases.holders_note(self._database.store, self._lease)


class Jobs:
    """Each verb raises `NotFound` if there is no `_replicator`."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    async def get(self, doc_id: str) -> Job:
        database = await self._catalog.get(REPLICATOR)
        return Job(database, doc_id, await (await database.contents.history(doc_id)).readable(None))

    async def all(self) -> list[Job]:
        database = await self._catalog.get(REPLICATOR)
        return [
            Job(database, doc_id, top.kept.revision)
            async for page in database.contents.documents(Span())
            for doc_id, top in page
            if not (top.kept.revision.deleted or doc_id.startswith(DESIGN))
        ]

    async def follow(self) -> AsyncIterator[tuple[str, Job | None]]:
        """Waits for the database, and gives each document as it changes, until that is deleted."""
        await self._catalog.store.changed({layout.metadata_key(REPLICATOR): None})
        database, since = await self._catalog.get(REPLICATOR), 0
        while True:
            async for page in database.contents.changes(since):
                for change in page:
                    top = (await database.contents.history(change.id)).top
                    ended = not top or top.deleted or change.id.startswith(DESIGN)
                    yield change.id, None if ended or not top else Job(database, change.id, top)
                since = page[-1].seq
            await database.contents.state()
            await database.wait(since, {})
