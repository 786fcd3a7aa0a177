"""Databases on servers in the test's process, and the steps of a replication scene."""

import asyncio
import itertools
from contextlib import asynccontextmanager

import sofadb
from sofadb.database.layout import Retention
from sofadb.database.upkeep.pruning import prune
from tests.http.client import DatabaseClient, agree

NOTHING = sofadb.Summary()


class Replica(DatabaseClient):
    """The database `db` of a server of its own."""

    def __init__(self, server, start_server) -> None:
        super().__init__(server.session, f"{server.url}/db")
        self.server = server
        self._start_server = start_server

    async def start(self, **settings) -> None:
        """Bring a stopped server back, at the same address."""
        self.server = await self._start_server(**self.server.settings | settings)
        self.session = self.server.session

    async def restart(self, **settings) -> None:
        await self.server.stop()
        await self.start(**settings)

    async def recreate(self) -> None:
        assert (await self.delete()).status == 200
        await self.server.create_database("db")

    async def cut_history(self, revisions: int) -> None:
        await prune(await self._database(), Retention(max_revisions=revisions))

    async def set_clock(self, minutes_fast: float) -> None:
        author = (await self._database()).author
        author.now = lambda: type(author).now() + int(minutes_fast * 60_000)

    async def reasons(self, doc_id: str) -> set[str]:
        return {each["reason"] for _, patch in await self.entries(doc_id) for each in patch}

    async def losers(self, doc_id: str) -> list:
        return [each.get("value") for _, patch in await self.entries(doc_id) for each in patch]

    async def _database(self):
        return await self.server.catalog.get("db")


async def push(source, target, **options) -> sofadb.Summary:
    return await sofadb.replicate(source.url, target.url, **options)


async def settle(*replicas: Replica) -> None:
    """Push around the ring, all at once, until they agree. Then a further round writes nothing."""
    ring = list(itertools.pairwise([*replicas, replicas[0]]))
    for _ in range(4 * len(replicas)):
        summaries = await asyncio.gather(*(push(*pair) for pair in ring))
        assert [failure for summary in summaries for failure in summary.failures] == []
        if await agree(*replicas):
            break
    assert await agree(*replicas)
    before = [await replica.update_seq() for replica in replicas]
    await asyncio.gather(*(push(*pair) for pair in ring))
    assert [await replica.update_seq() for replica in replicas] == before


@asynccontextmanager
async def following(source, target, **options):
    """A continuous replication, which must still be running at the end of the block."""
    task = asyncio.create_task(push(source, target, continuous=True, **options))
    try:
        yield
        assert not task.done(), task.exception()
    finally:
        task.cancel()
        await asyncio.wait([task])
