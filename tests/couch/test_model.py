"""Seeded runs of devices that keep CouchDB's revision trees, against the real translation."""

from itertools import pairwise

import pytest

from sofadb import jsontext
from sofadb.couch import expecting, inbound, outbound
from sofadb.database.caller import OWNER
from sofadb.history.revision import generation, rev_order
from sofadb.history.write import Edit
from sofadb.wire.document import Limits, parse_flat
from tests.edits import write
from tests.replication.simulation import DOC, Replica, World


class Device:
    def __init__(self, rng):
        self.rng = rng
        self.parents = {}
        self.docs = {}

    def leaves(self):
        return sorted(self.docs.keys() - set(self.parents.values()), key=rev_order)

    def live(self):
        return [rev for rev in self.leaves() if not self.docs[rev].get("_deleted")]

    def data(self, rev):
        return {key: value for key, value in self.docs[rev].items() if not key.startswith("_")}

    def edit(self, parent, doc):
        rev = f"{generation(parent) + 1}-{self.rng.getrandbits(128):032x}"
        self.parents[rev], self.docs[rev] = parent, doc

    def submitted(self, rev):
        line = [rev]
        while line[-1] in self.parents:
            line.append(self.parents[line[-1]])
        listed = {"start": generation(rev), "ids": [each.partition("-")[2] for each in line]}
        doc = {**self.docs[rev], "_id": DOC, "_rev": rev, "_revisions": listed}
        return parse_flat(jsontext.encode(doc), Limits())

    async def push(self, server, apart=False):
        answer = await expecting.revs_diff(
            server.database, server.database.contents, {DOC: self.leaves()}, OWNER
        )
        missing = answer[DOC].missing if answer else []
        docs = [self.submitted(rev) for rev in self.rng.sample(missing, len(missing))]
        for request in [[doc] for doc in docs] if apart else [docs]:
            assert await inbound.accept(server.database, request, OWNER) == []
        return len(docs)

    async def pull(self, server):
        history, count = await server.database.contents.history(DOC), 0
        async for leaf in outbound.open_revisions(
            history, None, outbound.ReadOptions(revs=True), False
        ):
            if leaf.rev not in self.docs and leaf.rev not in self.parents.values():
                doc = jsontext.decode(leaf.text)
                start, ids = doc["_revisions"].values()
                line = [f"{start - n}-{text}" for n, text in enumerate(ids)]
                for child, parent in pairwise(line):
                    assert self.parents.setdefault(child, parent) == parent
                self.docs[leaf.rev] = doc
                count += 1
        return count


async def scene(seed, servers):
    world = World(seed)
    world.policy, world.agreed, world.depth = {"rules": {"/n": "counter"}}, True, "full"
    world.replicas = [await Replica(world, f"n{n}").open() for n in range(servers)]
    await write(world.replicas[0].database, DOC, Edit(None, b'{"n":0}'))
    await replicate(world)
    devices = [Device(world.rng) for _ in range(3)]
    for device in devices:
        await device.pull(world.replicas[0])
    return world, devices


async def replicate(world):
    if len(world.replicas) > 1:
        await world.settle()


async def settle(world, devices, apart):
    for _ in range(5):
        moved = 0
        for device in devices:
            for server in world.replicas:
                moved += await device.push(server, apart) + await device.pull(server)
                await replicate(world)
        if not moved:
            return await world.replicas[0].top()
    raise AssertionError("the devices never fall silent")


@pytest.mark.parametrize("servers", [1, 2])
async def test_devices_end_on_the_top_and_nothing_is_applied_twice(servers):
    for seed in range(100):
        world, devices = await scene(seed, servers)
        rng, edits = world.rng, 0
        for _ in range(40):
            device, server, chance = rng.choice(devices), rng.choice(world.replicas), rng.random()
            if chance < 0.35:
                edits += 1
                data = device.data(parent := device.live()[-1])
                device.edit(parent, {**data, "n": data["n"] + 1, f"k{edits}": 1})
            elif chance < 0.65:
                await device.push(server)
                await replicate(world)
            else:
                await device.pull(server)
        top = await settle(world, devices, apart=False)
        assert top.data == {"n": edits, **{f"k{n + 1}": 1 for n in range(edits)}}, seed
        assert [device.live() for device in devices] == [[top.id]] * 3, seed


@pytest.mark.parametrize("apart", [False, True])
async def test_deleting_losing_branches_never_deletes_the_document(apart):
    for seed in range(100):
        world, devices = await scene(seed, 1)
        rng, (server,) = world.rng, world.replicas
        for step in range(40):
            device, chance = rng.choice(devices), rng.random()
            if len(live := device.live()) > 1 and chance < 0.7:
                device.edit(rng.choice(live), {"_deleted": True})
            elif chance < 0.4:
                device.edit(live[-1], {**device.data(live[-1]), "v": step})
            elif chance < 0.6:
                await device.push(server, apart)
            else:
                await device.pull(server)
            # A device whose choice was finished meanwhile has no live leaf until it has pushed.
            if not device.live():
                await device.push(server, apart)
                await device.pull(server)
            assert not (await server.top()).deleted, seed
        top = await settle(world, devices, apart)
        assert [device.live() for device in devices] == [[top.id]] * 3, seed


async def test_deletes_and_re_creations_reach_every_device():
    for seed in range(100):
        world, devices = await scene(seed, 1)
        rng, (server,) = world.rng, world.replicas
        for step in range(30):
            device, chance = rng.choice(devices), rng.random()
            parent = (device.live() or device.leaves())[-1]
            if chance < 0.3:
                deletes = device.live() and rng.random() < 0.4
                device.edit(parent, {"_deleted": True} if deletes else {"v": step})
            else:
                await device.push(server)
                if chance < 0.7:
                    await device.pull(server)
        top = await settle(world, devices, apart=False)
        assert [device.live() for device in devices] == [[top.id] * (not top.deleted)] * 3, seed
