"""An open feed ends with its caller's right to it."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from sofadb.access import logins
from tests.access.people import FAR, basic, bearer, log_in, user, user_path
from tests.processes import PATIENCE

ANN = user_path("ann")
LOSSES = {
    "password": lambda root: root.patch(ANN, {"password": "other"}),
    "role": lambda root: root.patch(ANN, {"roles": []}),
    "hash": lambda root: root.patch(ANN, {"derived_key": "00" * 32}),
    "membership": lambda root: root.put("db/_security", {"members": {"names": ["boss"]}}),
}


@pytest.mark.parametrize("feed", ["longpoll", "continuous", "eventsource"])
@pytest.mark.parametrize("loss", LOSSES)
async def test_an_idle_feed_ends(server, root, feed, loss):
    await root.write(ANN, user("ann", roles=["staff"]))
    ann = await log_in(server, "ann")
    async with asyncio.timeout(PATIENCE):
        async with ann.open("GET", "db/_changes", feed=feed, heartbeat=10**7) as response:
            assert response.status == 200
            await LOSSES[loss](root)
            assert b'"id"' not in await response.read()
    assert (await ann.get("db")).status in (401, 403)


async def test_a_feed_outlasts_other_changes_but_not_its_user(server, root, db):
    await root.write(ANN, user("ann", roles=["staff"]))
    async with basic(server, "ann").open("GET", "db/_changes", feed="continuous") as response:
        rev = await root.edit(ANN, email="ann@example.test")
        await db.put("_security", {"members": {"roles": ["staff"]}})
        await db.write("seen", {})
        assert b"seen" in await response.content.readline()
        await root.remove(ANN, rev)
        await db.write("unseen", {})
        assert b"unseen" not in await response.content.read()


async def test_a_feed_ends_with_its_token(server, db, monkeypatch):
    member = bearer(server, {"sub": "member", "exp": FAR})
    async with member.open("GET", "db/_changes", feed="continuous") as response:
        monkeypatch.setattr(logins, "time", SimpleNamespace(time=lambda: time.time() + FAR))
        await db.write("unseen", {})
        assert b"unseen" not in await response.read()
