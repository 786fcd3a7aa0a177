"""`sofadb demo`."""

import asyncio
import os
import re
import signal
import sys
from subprocess import PIPE

import pytest
from aiohttp import ClientSession

from sofadb.cli.main import main
from tests.http.client import Client
from tests.processes import PATIENCE


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
async def test_the_replicas_keep_in_step_and_leave_nothing_behind(tmp_path, stop):
    command = (sys.executable, "-m", "sofadb", "demo")
    env = {**os.environ, "TMPDIR": str(tmp_path)}
    demo = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=PIPE, env=env)
    try:
        async with asyncio.timeout(PATIENCE), ClientSession() as session:
            tour = (await demo.stdout.readuntil(b"Ctrl-C")).decode()
            urls = re.findall(r"(http://127.0.0.1:\d+)/_utils", tour)
            shop, warehouse = (Client(session, f"{url}/teas") for url in urls)
            for replica in (shop, warehouse):
                merged = await replica.get("sencha")
                assert (merged["price"], merged["stock"]) == (8.5, 60)
                assert [row["id"] for row in (await replica.get("_conflicts"))["rows"]] == ["assam"]
            resolve = ["resolve", f"{warehouse.url}/assam", "--take"]
            assert await asyncio.to_thread(main, resolve) == 0
            await shop.put("oolong", {})
            while (await shop.get("_conflicts"))["rows"] or (
                await warehouse.get("oolong")
            ).status != 200:
                await asyncio.sleep(0.05)
            assert list(tmp_path.iterdir())
            demo.send_signal(stop)
            _, complaints = await demo.communicate()
    finally:
        if demo.returncode is None:
            demo.kill()
            await demo.wait()
    assert (demo.returncode, complaints, list(tmp_path.iterdir())) == (0, b"", [])
