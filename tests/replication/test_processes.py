"""Three real servers in a ring of lasting jobs, one of them killed under writes."""

import asyncio
import itertools
from contextlib import ExitStack, suppress

from aiohttp import ClientError, ClientSession

from tests.http.client import Client, agree, eventually
from tests.processes import Server

SHARED = ["red", "green", "blue"]


async def keep_writing(db, name, acknowledged, stop):
    """Add a key of its own to a shared document, and clash on another key, over and over."""
    for count in itertools.count():
        if stop.is_set():
            return
        doc_id, key = SHARED[count % len(SHARED)], f"{name}-{count}"
        with suppress(ClientError):
            if (await db.patch(doc_id, {key: True, "last": name})).status == 201:
                acknowledged.append((doc_id, key))
        await asyncio.sleep(0.01)


async def test_three_servers_converge_and_fall_silent_after_a_kill(tmp_path):
    with ExitStack() as stack:
        servers = []
        for name in ("n1", "n2", "n3"):
            (tmp_path / name).mkdir()
            servers.append(stack.enter_context(Server(tmp_path / name, "--node", name)))
        async with ClientSession() as session:
            await play(servers, [Client(session, server.url) for server in servers])
    assert [server.log for server in servers if "Traceback" in server.log] == []


async def play(servers, clients):
    dbs = [await client.create_database("db") for client in clients]
    for client, following in zip(clients, [*dbs[1:], dbs[0]], strict=True):
        job = {"source": "db", "target": following.url, "continuous": True}
        await client.database("_replicator").write("ring", job)
    for doc_id in SHARED:
        await dbs[0].write(doc_id, {})
    await eventually(lambda: agree(*dbs))

    acknowledged, stop = [], asyncio.Event()

    async def more_writes():
        goal = len(acknowledged) + 45
        await eventually(lambda: asyncio.sleep(0, len(acknowledged) >= goal))

    async with asyncio.TaskGroup() as writers:
        for number, db in enumerate(dbs):
            writers.create_task(keep_writing(db, f"w{number}", acknowledged, stop))
        await more_writes()
        servers[1].kill()
        await more_writes()
        await asyncio.to_thread(servers[1].start, same_port=True)
        await more_writes()
        stop.set()

    async def caught_up():
        tasks = [(await client.get("_active_tasks"))[0] for client in clients]
        seqs = [await db.update_seq() for db in dbs]
        return [task["through_seq"] for task in tasks] == seqs and seqs

    # Once every job has seen its whole feed through, nothing is left that could cause a write.
    await eventually(caught_up)
    assert await agree(*dbs)
    docs = {doc_id: await dbs[1].data(doc_id) for doc_id in SHARED}
    assert [key for doc_id, key in acknowledged if key not in docs[doc_id]] == []
