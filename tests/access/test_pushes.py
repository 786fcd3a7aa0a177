"""A member's pushes: forged claims tip no merge, and honest replication still converges."""

import time

import pytest

import sofadb
from tests.http.client import agree
from tests.replication.replicas import NOTHING, Replica

FAR = 2**61


def as_member(db) -> str:
    return db.url.replace("//", "//member:member-secret@")


async def push(member, data: dict, **vertex) -> str:
    record = {"id": "doc", "revs": [vertex["rev"]], "data": data, "graph": [vertex]}
    return (await member.post("db/_push", {"records": [record]}))["results"][0]["status"]


async def test_a_far_timestamp_does_not_beat_a_later_edit(db, member):
    base = await db.write("doc", {"n": 0})
    assert await push(member, {"n": 1}, rev="2-m", parents=[base], timestamp=FAR) == "ok"
    assert (await db.record("doc"))["timestamp"] <= time.time() * 1000
    await db.write("doc", {"n": 2}, base)
    assert await db.data("doc") == {"n": 2}


async def test_a_forged_vector_hides_no_edit(db, member):
    base = await db.write("doc", {"a": 0, "b": 0})
    await db.edit("doc", a=1)
    graph = (await member.post("db/_records", {"docs": [{"id": "doc"}]}))["records"][0]["graph"]
    claim = {"vector": {graph[0]["origin"]: FAR}, "roots": graph[0]["roots"], "origin": "m"}
    await push(member, {"a": 0, "b": 1}, rev="9-m", parents=[base, "8-gap"], tick=1, **claim)
    assert await db.data("doc") == {"a": 1, "b": 1}
    assert str(FAR) not in str((await db.post("_records", {"docs": [{"id": "doc"}]})).body)


@pytest.mark.parametrize("deleted", [False, True])
async def test_a_forged_life_beats_neither_an_edit_nor_a_delete(db, member, deleted):
    base = await db.write("doc", {"a": 0})
    await db.write("doc", {"a": 1, "_deleted": deleted}, base)
    status = await push(member, {"a": 0}, rev="2-m", parents=[base], life=9, roots={base: 9})
    assert status == ("deleted" if deleted else "merged")
    assert (await db.record("doc"))["data"] == {"a": 1}


async def test_a_member_cannot_pose_as_a_preferred_node(db, member):
    await db.write("_design/merge", {"priority": ["office"]})
    base = await db.write("doc", {"n": 0})
    await db.edit("doc", n=1)
    await push(member, {"n": 2}, rev="2-m", parents=[base], node="office", timestamp=1)
    assert await db.data("doc") == {"n": 1}


async def test_a_member_cannot_use_up_the_generations(db, member):
    base = await db.write("doc", {})
    assert await push(member, {}, rev="9" * 18 + "-m", parents=[base]) == "forbidden"


async def test_our_replicator_converges_as_a_member(db, start_server):
    device = await start_server(node="device")
    local = await device.create_database("db")
    remote = as_member(db)

    async def sync() -> list:
        failed = []
        for source, target in (("db", remote), (remote, "db")):
            answer = await device.post("_replicate", {"source": source, "target": target})
            failed += answer["summary"]["failures"]
        return failed

    for doc_id in ("edited", "deleted", "reborn"):
        await local.write(doc_id, {"a": 0, "b": 0})
    assert await sync() == []
    for doc_id in ("edited", "deleted", "reborn"):
        await db.edit(doc_id, a=1)
    await local.edit("edited", b=1)
    for doc_id in ("deleted", "reborn"):
        await local.remove(doc_id, await local.top(doc_id))
    await local.write("reborn", {"c": 1})
    assert await sync() == []
    assert await agree(db, local)
    assert await db.data("edited") == {"a": 1, "b": 1}
    assert await db.data("reborn") == {"c": 1}
    assert not await db.has("deleted")

    await local.write("_design/app", {})
    assert len(await sync()) == 1
    assert not await db.has("_design/app")


async def test_a_policy_that_a_member_only_pulled_is_no_failure(db, start_server):
    device, remote = await start_server(), as_member(db)
    await db.write("_design/merge", {})
    await device.post("_replicate", {"source": remote, "target": "db", "create_target": True})
    answer = await device.post("_replicate", {"source": "db", "target": remote})
    assert answer["summary"]["failures"] == []


@pytest.fixture
async def local(db, start_server):
    """A member's replica, which has pulled `doc`."""
    await db.write("doc", {"n": 0})
    replica = Replica(await start_server(node="device"), start_server)
    await sofadb.replicate(as_member(db), replica.url, create_target=True)
    return replica


@pytest.mark.parametrize("reborn", [False, True])
async def test_a_member_that_has_pruned_its_link_to_the_top_gets_through(db, local, reborn):
    if reborn:
        for n in range(9):
            await db.edit("doc", old=n)
        await local.remove("doc", await local.top("doc"))
        await local.write("doc", {})
    for n in range(1, 4):
        await local.edit("doc", n=n)
    await local.cut_history(1)
    for n in (4, 5):
        await local.edit("doc", n=n)
        assert (await sofadb.replicate(local.url, as_member(db))).failures == []
        assert (await db.data("doc"), await db.entries("doc")) == ({"n": n}, [])
    await sofadb.replicate(as_member(db), local.url)
    assert await agree(db, local)


async def test_a_member_that_is_behind_the_kept_history_has_nothing_to_push(db, server, local):
    for n in range(1, 4):
        top = await db.edit("doc", n=n)
    await Replica(server, None).cut_history(1)
    assert await sofadb.replicate(local.url, as_member(db)) == NOTHING
    assert await db.top("doc") == top
