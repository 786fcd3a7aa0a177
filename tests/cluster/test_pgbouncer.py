"""A real PgBouncer, with its default settings but for those under test."""

import asyncio
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack

import pytest

from sofadb.errors import SetupError
from sofadb.storage.postgres import notifier
from sofadb.storage.postgres.store import PostgresStore
from tests.http.client import eventually
from tests.processes import PATIENCE, require

PROGRAM = shutil.which("pgbouncer") or "/usr/sbin/pgbouncer"
CONFIG = """
[databases]
* = host=127.0.0.1 port={postgres}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = trust
auth_file = users.txt
"""


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
async def pgbouncer(postgres, store_url):
    """`await pgbouncer(*settings)` starts one, and gives the store's URL through it."""
    require(PROGRAM)
    with ExitStack() as stack:

        async def start(*settings):
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = probe.getsockname()[1]
            config = CONFIG.format(postgres=postgres.port, port=port) + "\n".join(settings)
            (postgres.directory / "pgbouncer.ini").write_text(config)
            (postgres.directory / "users.txt").write_text('"sofadb" ""\n')
            # Like PostgreSQL, it refuses to run as root.
            user = "postgres" if os.geteuid() == 0 else None
            process = subprocess.Popen(
                [PROGRAM, "pgbouncer.ini"], cwd=postgres.directory, user=user
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            await eventually(lambda: asyncio.to_thread(listens, port))
            return store_url.replace(f":{postgres.port}/", f":{port}/")

        yield start


async def test_session_pooling(pgbouncer, monkeypatch):
    monkeypatch.setattr(notifier, "POLL_SECONDS", 10 * PATIENCE)
    url = await pgbouncer()
    # The second round gets the sessions that the first has used.
    for value in (b"first", b"second"):
        here, there = await PostgresStore.open(url), await PostgresStore.open(url)
        async with here.snapshot() as before:
            seen = await before.get(b"key")
            woken = asyncio.create_task(here.changed({b"key": seen}))
            await here.get(b"key")
            assert await there.commit({b"key": value}, {b"key": seen})
            await asyncio.wait_for(woken, PATIENCE)
            assert (await before.get(b"key"), await here.get(b"key")) == (seen, value)
        await asyncio.gather(here.close(), there.close())


@pytest.mark.parametrize(
    "settings",
    [
        ["pool_mode = transaction"],
        ["pool_mode = transaction", "server_round_robin = 1"],
        ["pool_mode = statement"],
    ],
)
async def test_other_pooling_is_refused_with_the_reason(pgbouncer, settings):
    url = await pgbouncer(*settings)
    # The first round meets a pool with one session, and the second one with several.
    for count in (1, 4):
        starts = (PostgresStore.open(url) for _ in range(count))
        for refusal in await asyncio.gather(*starts, return_exceptions=True):
            assert isinstance(refusal, SetupError)
            assert "use pool_mode=session" in refusal.reason
