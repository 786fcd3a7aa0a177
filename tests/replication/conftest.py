import pytest

from sofadb.replication import replicator, scheduler
from tests.replication.replicas import Replica


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for name in ("_FIRST_PAUSE", "_LONGEST_PAUSE", "_IDLE_SECONDS", "_RETRY_SECONDS"):
        monkeypatch.setattr(replicator, name, 0.05)
    monkeypatch.setattr(scheduler, "_PAUSE_SECONDS", 0.05)


@pytest.fixture
def start_replica(start_server):
    async def start(node: str, **settings) -> Replica:
        server = await start_server(node=node, **settings)
        await server.create_database("db")
        return Replica(server, start_server)

    return start


@pytest.fixture
async def a(start_replica):
    return await start_replica("n1")


@pytest.fixture
async def b(start_replica):
    return await start_replica("n2")


@pytest.fixture
async def c(start_replica):
    return await start_replica("n3")
