"""Turning sharing on in a database that has documents, and keeping its index sound."""

import asyncio

import pytest
from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.upkeep.check import check
from sofadb.database.writing.transaction import Transaction
from sofadb.history.write import Edit, WriteOptions, decide
from tests.access.people import ADMIN, basic
from tests.http.client import eventually
from tests.scope.team import POLICY, SHARING, feed, start_team


async def test_members_wait_until_the_documents_are_indexed(start_server):
    team = await start_team(start_server, None)
    docs = [{"_id": f"d{n}", "owner": "ann", "next": "bob" if n < 2 else "ann"} for n in range(900)]
    await team.root.post("_bulk_docs", {"docs": docs})
    await team.root.remove("d0", await team.root.top("d0"))
    database = await team.server.catalog.get("db")
    # The indexing cannot pass a document whose turn is taken.
    database.turns.take(["d899"])
    await team.root.write(POLICY, {"sharing": {"writers": ["/next"]}})
    for answer in (await team.bob.get("d1"), await team.bob.put("new", {"next": "bob"})):
        assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
    assert (await team.root.get())["indexing"]
    database.turns.release("d899")
    await eventually(lambda: team.bob.has("d1"))
    assert (await feed(team.bob))[0] == ["d1", "-d0"]


async def test_other_pointers_bring_older_documents_and_only_stop_updates(team):
    await team.root.write("was", {"owner": "bob"})
    await team.root.write("will", {"next": "bob"})
    _, since = await feed(team.bob)
    await team.root.edit(POLICY, sharing={"writers": ["/next"]})
    assert (await feed(team.bob, since))[0] == ["will"]


async def test_a_write_drafted_before_the_sharing_does_not_commit(start_server):
    team = await start_team(start_server, None)
    database, attempts = await team.server.catalog.get("db"), 0
    with Transaction(database, ["doc"]) as transaction:
        while transaction.pending:
            async for draft in transaction.drafts():
                rest = WriteOptions(), database.author, database.policies.merger("doc"), 1000
                await draft.apply(
                    await decide(draft, None, Edit(None, b'{"owner":"bob"}'), *rest), 0
                )
            if (attempts := attempts + 1) == 1:
                await team.root.write(POLICY, {"sharing": SHARING})
            await transaction.commit()
    assert (attempts, await team.bob.has("doc")) == (2, True)


async def test_a_restart_goes_on_with_the_indexing(start_server):
    team = await start_team(start_server)
    await team.ann.write("doc", {"owner": "ann"})
    await team.server.catalog.amend("db", lambda old: replace(old, indexing=True))
    await team.server.stop()
    root = basic(await start_server(data=team.server.data, **ADMIN), "root")

    async def is_done():
        return "indexing" not in (await root.get("db")).body

    await eventually(is_done)


async def test_a_purge_leaves_nothing_in_the_index(team):
    await team.ann.write("doc", {"owner": "ann", "readers": "bob"})
    await team.root.post("_purge", {"doc": [await team.ann.edit("doc", readers=[])]})
    assert await asyncio.gather(*(feed(each) for each in (team.ann, team.bob))) == [
        ([], (await each.get())["update_seq"]) for each in (team.ann, team.bob)
    ]


@pytest.mark.parametrize("harm", ["lacks a row", "stray row", "would wake no feed"])
async def test_check_verifies_the_index(team, harm):
    await team.ann.write("doc", {"owner": "ann"})
    store, keys = team.server.catalog.store, (await team.server.catalog.get("db")).keys
    writes = {
        "lacks a row": {keys.name("ann").document("doc"): None},
        "stray row": {keys.name("bob").change(1): layout.pack(layout.Share("doc"))},
        "would wake no feed": {keys.name("ann").latest: None},
    }[harm]
    sound = {key: await store.get(key) for key in writes}
    await store.commit(writes, {})
    assert harm in " ".join([problem async for problem in check(store)])
    await store.commit(sound, {})
