"""A delete that beats an unsharing gives the former writer nothing back."""

import os
from itertools import pairwise
from random import Random

import pytest

from tests.access.people import basic
from tests.http.client import agree
from tests.http.couch import leaf, push
from tests.scope.team import POLICY, feed, start_team

BOTH = {"owner": "ann", "editors": ["bob"]}


class Replicas:
    """The databases `db`, `two` and `three` of one server, in which ann shares `doc` with bob."""

    def __init__(self, server):
        self.server, self.root = server, basic(server, "root")

    def at(self, name, who="root"):
        return basic(self.server, who).database(name)

    async def send(self, *names):
        for source, target in pairwise(names):
            answer = await self.root.post("_replicate", {"source": source, "target": target})
            assert answer["summary"]["failures"] == []

    async def delete(self, name):
        await self.at(name).remove("doc", await self.at(name).top("doc"))

    async def unshare(self, name):
        await self.at(name).edit("doc", editors=[])
        await self.at(name).edit("doc", secret=1)

    async def writers(self, name):
        return [
            who
            for who in ("ann", "bob", "cat")
            if (await self.at(name, who).get("doc/_history")).status == 200
        ]

    async def settle(self):
        await self.send("db", "two", "three", "two", "db")
        tops = await self.at("db").tops()
        await self.send("db", "two", "three", "db")
        assert await agree(*map(self.at, ("db", "two", "three")))
        assert await self.at("db").tops() == tops


@pytest.fixture
async def replicas(start_server):
    team = await start_team(start_server)
    replicas = Replicas(team.server)
    for name in ("two", "three"):
        await replicas.root.create_database(name)
        await replicas.at(name).put("_security", {"members": {"roles": ["member"]}})
    await push(team.ann, leaf("doc", "r", **BOTH))
    await replicas.send("db", "two", "three")
    return replicas


@pytest.mark.parametrize("order", [("db", "two"), ("two", "db", "two")], ids="-".join)
@pytest.mark.parametrize("deleted_here_too", [False, True])
async def test_a_former_writer_cannot_create_it_again(replicas, order, deleted_here_too):
    await replicas.unshare("db")
    if deleted_here_too:
        await replicas.delete("db")
    await replicas.delete("two")
    await replicas.send(*order)
    assert await replicas.writers("two") == ["ann"]
    await replicas.settle()
    for name in ("db", "two", "three"):
        assert (await replicas.at(name).get("doc"))["reason"] == "deleted"
        assert (await replicas.at(name, "bob").put("doc", {"owner": "bob"})).status == 403
        assert (await feed(replicas.at(name, "bob")))[0] == ["-doc"]
    await replicas.at("two", "ann").write("doc", {"owner": "ann", "editors": "cat"})
    await replicas.settle()
    assert await replicas.writers("db") == ["ann", "cat"]


@pytest.mark.parametrize("order", [("db", "two"), ("two", "db")], ids="-".join)
@pytest.mark.parametrize("delete_arrived", [False, True])
async def test_one_who_did_before_the_news_came_loses_it(replicas, order, delete_arrived):
    schema = {"properties": {"owner": {"type": "string"}}}
    await replicas.at("db").edit(POLICY, schema=schema)
    await replicas.send("db", "two")
    await replicas.unshare("db")
    await replicas.delete("two")
    if delete_arrived:
        await replicas.send("two", "db")
    await replicas.at("two", "bob").write("doc", {"owner": "bob", "editors": ["*", "ann"], "n": 1})
    await replicas.send(*order)
    assert await replicas.writers(order[-1]) == ["ann"]
    await replicas.settle()
    assert await replicas.at("three").data("doc") == {"owner": [], "editors": ["ann"], "n": 1}


async def test_an_unsharing_that_comes_with_its_delete_counts(replicas):
    await replicas.at("db").edit("doc", n=1)
    await replicas.unshare("two")
    await replicas.delete("two")
    await replicas.send("two", "db")
    assert await replicas.writers("db") == ["ann"]


async def test_so_does_one_of_a_name_that_the_deleter_never_saw(replicas):
    await replicas.at("db").edit("doc", editors=["bob", "cat"])
    await replicas.send("db", "three")
    await replicas.at("db").edit("doc", editors=["bob"], secret=1)
    await replicas.delete("two")
    await replicas.send("two", "three", "db")
    await replicas.settle()
    assert await replicas.writers("three") == ["ann", "bob"]


async def test_nobody_gets_a_history_by_deleting_their_own_of_the_same_id(replicas):
    await replicas.at("db", "ann").write("other", {"owner": "ann", "secret": 1})
    bob = replicas.at("two", "bob")
    await bob.remove("other", await bob.write("other", {"owner": "bob"}))
    await replicas.send("two", "db")
    await bob.write("other", {"owner": "bob"})
    await replicas.send("two", "db")
    assert (await replicas.at("db", "bob").get("other/_history")).status == 404


async def test_an_edit_that_took_nobody_off_just_loses(replicas):
    await replicas.at("db").edit("doc", editors=["bob", "cat"])
    await replicas.delete("two")
    top = await replicas.at("two").top("doc")
    await replicas.settle()
    assert await replicas.at("db").top("doc") == top
    assert await replicas.writers("db") == ["ann", "bob", "cat"]


async def test_a_device_that_unshares_too_late_still_takes_the_history_away(replicas):
    ann, bob = replicas.at("db", "ann"), replicas.at("db", "bob")
    await bob.remove("doc", "1-r")
    await push(ann, leaf("doc", "ra", owner="ann", secret=1))
    assert (await ann.get("doc"))["reason"] == "deleted"
    assert (await bob.get("doc", rev="2-a")).status == 404
    assert await replicas.writers("db") == ["ann"]


async def test_a_device_of_one_who_is_still_a_writer_names_whom_it_likes(replicas):
    ann = replicas.at("db", "ann")
    await push(ann, leaf("doc", "rd", _deleted=True))
    await replicas.unshare("two")
    await replicas.send("two", "db")
    await push(ann, leaf("doc", "rdn", editors=["role:member"]))
    await replicas.settle()
    assert await replicas.at("two").data("doc") == {"editors": ["role:member"]}


async def test_a_tombstone_with_no_known_past_takes_nobody_off(replicas):
    await replicas.delete("db")
    await replicas.at("db").write("doc", BOTH)
    await push(replicas.at("db"), leaf("doc", "xy", _deleted=True))
    assert await replicas.at("db").data("doc") == BOTH


@pytest.mark.parametrize(("editors", "writers"), [([], ["ann"]), (["bob"], ["ann", "cat"])])
async def test_a_later_life_that_was_deleted_too_fares_as_a_live_one(replicas, editors, writers):
    await replicas.at("db").edit("doc", editors=editors, n=1)
    await replicas.delete("two")
    await replicas.at("two").write("doc", {"owner": "ann", "editors": "cat"})
    await replicas.delete("two")
    await replicas.send("two", "db")
    assert await replicas.writers("db") == writers


async def test_a_members_new_tombstone_names_its_own_audience(replicas):
    graph = [{"rev": "2-d", "parents": ["1-r"], "deleted": True}, {"rev": "1-r", "data": BOTH}]
    record = {"id": "new", "revs": ["2-d", "1-r"], "data": {"owner": "cat"}, "graph": graph}
    await replicas.at("db", "cat").post("_push", {"records": [record | {"deleted": True}]})
    assert (await feed(replicas.at("db", "cat")))[0] == ["-new"]
    assert (await feed(replicas.at("db", "bob")))[0] == ["doc"]


async def test_a_late_unsharing_counts_among_many_leaves(replicas):
    ann = replicas.at("db", "ann")
    await push(ann, leaf("doc", "rd", _deleted=True))
    await push(ann, *(leaf("doc", "rd" + each, **BOTH) for each in "efghijklm"))
    await push(ann, leaf("doc", "ra", owner="ann", secret=1), leaf("doc", "rdn", **BOTH))
    assert await replicas.writers("db") == ["ann"]


async def test_replicas_settle_whatever_is_unshared_deleted_and_created_again(replicas):
    """SOFADB_SEEDS says how many runs. Each has documents of its own."""
    names, people = ("db", "two", "three"), ("ann", "bob", "cat")
    for seed in range(int(os.environ.get("SOFADB_SEEDS", "2"))):
        dice, ids = Random(seed), [f"{seed}-{n}" for n in range(8)]
        for doc_id in ids:
            await replicas.at("db").write(doc_id, {"editors": people})
        await replicas.send(*names)
        for step in range(120):
            db, doc_id = replicas.at(dice.choice(names)), dice.choice(ids)
            top, data = await db.get(doc_id), {"editors": dice.sample(people, 2), "step": step}
            if dice.random() < 0.1:
                await replicas.send(*dice.sample(names, 2))
            elif top.status == 404:
                await db.write(doc_id, data)
            elif dice.random() < 0.4:
                await db.remove(doc_id, top["_rev"])
            else:
                await db.edit(doc_id, **data)
        await replicas.settle()
