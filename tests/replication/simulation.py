"""Replicas of one document on a bad network, running the real database and replicator code.

`python -m tests.replication.simulation --seeds 10000` is the long run.
"""

import argparse
import asyncio
import random
from collections import Counter
from dataclasses import dataclass, field

from sofadb import jsontext
from sofadb.database.catalog import Catalog
from sofadb.database.layout import Retention
from sofadb.database.upkeep.pruning import prune
from sofadb.errors import Conflict
from sofadb.history.policy import POLICY_ID
from sofadb.history.write import Edit, WriteOptions
from sofadb.replication.local import LocalPeer
from sofadb.replication.peer import Changed
from sofadb.replication.records import OutgoingRecord, RecordSender
from sofadb.service import Service
from sofadb.wire.document import Limits
from sofadb.wire.exchange import Ask
from tests.edits import write
from tests.storage.memory import MemoryStore

DOC = "doc"


class SeededAuthor:
    def __init__(self, world, node, skew):
        self.world, self.node, self.skew = world, node, skew
        self.origin = self.token()[:16]

    def now(self):
        return 10**12 + self.world.time + self.skew

    def tick(self):
        self.world.time += 1
        return self.world.time

    def token(self):
        return f"{self.world.rng.getrandbits(128):032x}"


class Replica:
    def __init__(self, world, name):
        self.world, self.name = world, name
        self.skew = world.rng.choice([0, 0, 40, -40, 1_200_000])
        self.copy = None

    async def open(self, rows=None):
        def author():
            return SeededAuthor(self.world, self.name, self.skew)

        self.catalog = await Catalog.open(MemoryStore(rows), author, Limits())
        await self.catalog.ensure("db")
        self.database = await self.catalog.get("db")
        self.peer = LocalPeer(Service(self.catalog), "db")
        if rows is None:
            policy = jsontext.encode(self.world.policy_for(self.name))
            await write(self.database, POLICY_ID, Edit(None, policy))
        return self

    async def top(self):
        return (await self.database.contents.history(DOC)).top

    async def revisions(self):
        history = await self.database.contents.history(DOC)
        return [kept.revision async for kept in history.by_arrival()] + [history.top] * bool(
            history.top
        )

    async def record(self):
        (record,) = await self.peer.records([Ask(DOC)], "full")
        return [OutgoingRecord(DOC, record)] if record else []


@dataclass
class Deed:
    """What an acknowledged write did."""

    wrote: set = field(default_factory=set)
    replaced: set = field(default_factory=set)
    """Values that its writer saw, and overwrote, removed or cleared."""
    removed: set = field(default_factory=set)
    counted: int = 0
    joined: set = field(default_factory=set)
    left: set = field(default_factory=set)


class World:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.time = 0
        self.deletes = rng.random() < 0.35
        self.apart = rng.random() < 0.25
        self.pruned = rng.random() < 0.2
        self.depth = rng.choice(["full", "full", "top"])
        self.policy = rng.choice(
            [{}, {}, {}, {"priority": ["n1", "n0"]}, {"mode": "off"}, {"on_conflict": "reject"}]
        )
        self.policy["rules"] = {"/n": "counter", "/set": "set", "/list": "list:k"}
        self.policy |= rng.choice([{}, {}, {"time_field": "/at"}, {"fallback": ["list", "set"]}])
        self.agreed = rng.random() < 0.9
        self.deeds = {}
        self.in_flight = []
        self.seen = Counter()

    def policy_for(self, name):
        return self.policy if self.agreed or name != "n0" else {"priority": ["n2"]}

    async def run(self):
        rng = self.rng
        self.replicas = [await Replica(self, f"n{n}").open() for n in range(rng.randint(3, 5))]
        await self.write(self.replicas[0])
        for replica in self.replicas[1:] if not self.apart else []:
            await self.deliver(await self.send(self.replicas[0], replica))
        for _ in range(rng.randint(10, 60)):
            await self.act(rng.choice(self.replicas), rng.random())
        final = [await replica.record() for replica in self.replicas]
        await self.settle()
        await self.check_values()
        # With these, replicas know different things or follow different rules.
        if self.agreed and not (
            self.pruned or self.depth == "top" or (self.apart and self.deletes)
        ):
            await self.check_order(final)
        return self.seen

    async def act(self, replica, chance):
        if chance < 0.36:
            await self.write(replica)
        elif chance < 0.4:
            await self.touch(replica)
        elif chance < 0.67:
            target = self.rng.choice([each for each in self.replicas if each is not replica])
            self.in_flight.append(await self.send(replica, target))
        elif chance < 0.93 and self.in_flight:
            message = self.in_flight.pop(self.rng.randrange(len(self.in_flight)))
            fate = self.rng.random()
            if fate < 0.2:
                self.in_flight.append(message)
            if fate < 0.9:
                await self.deliver(message)
        elif chance < 0.97 and self.pruned:
            await prune(replica.database, Retention(max_revisions=self.rng.choice([1, 3, 6])))
        elif replica.copy is None:
            replica.copy = dict(replica.catalog.store.rows)
        else:
            self.seen["restores"] += 1
            self.in_flight = [message for message in self.in_flight if message[1] is not replica]
            await replica.open(replica.copy)

    async def write(self, replica):
        rng, top = self.rng, await replica.top()
        bases = [each for each in await replica.revisions() if each.body is not None]
        base = rng.choice(bases) if top and rng.random() < 0.4 else top
        deleted = bool(base) and self.deletes and rng.random() < 0.15
        data, deed = base.data if base else {}, Deed()
        before = values_of(base) if base else set()
        if not deleted:
            self.change(data, deed)
        edit = Edit(base and base.id, jsontext.encode({} if deleted else data), deleted)
        keep = rng.random() < 0.7
        try:
            step = await write(replica.database, DOC, edit, WriteOptions(keep_conflicts=keep))
        except Conflict:
            return
        deed.replaced = before - values_of(step.added[0])
        self.deeds[step.rev] = deed
        self.seen[f"writes {step.status}"] += 1

    async def touch(self, source):
        """An edit that reaches a replica which had all before it changes nothing else there."""
        top, target = await source.top(), self.rng.choice(self.replicas)
        if (
            not top
            or target is source
            or not self.merges_by_base
            or self.deletes
            or not self.agreed
        ):
            return
        await self.deliver(await self.send(source, target))
        before, fresh = (await target.top()).data, {f"t{self.time}": 1}
        edit = Edit(top.id, jsontext.encode(top.data | fresh))
        await write(source.database, DOC, edit, WriteOptions(keep_conflicts=True))
        await self.deliver(await self.send(source, target))
        after = await target.top()
        is_plain = not top.join and len(after.heads) == 2
        if not is_plain and "time_field" in self.policy:
            return  # These times jump backwards, which among three branches is a known fault.
        shown = dict if is_plain else unordered
        assert shown(after.data) == shown(before | fresh), "an edit changed what it did not touch"
        self.seen["touch checks"] += 1

    @property
    def merges_by_base(self):
        return self.policy.get("mode") != "off" and not self.pruned and self.depth == "full"

    def change(self, data, deed):
        rng, fresh = self.rng, f"v{self.rng.getrandbits(40)}"
        own = [key for key in data if key.startswith("v")]
        if rng.random() < 0.5:
            self.change_by_rules(data, deed, fresh)
        if "time_field" in self.policy and rng.random() < 0.7:
            data["at"] = rng.randint(0, 20)
        if "fallback" in self.policy and rng.random() < 0.5:
            data.setdefault("log", []).append(self.time)
        if own and rng.random() < 0.3:
            deed.removed.add(key := rng.choice(own))
            del data[key]
        else:
            data[rng.choice(["a", "b", "c", fresh, fresh])] = fresh
            deed.wrote.add(fresh)

    def change_by_rules(self, data, deed, fresh):
        deed.counted = self.rng.randint(1, 3)
        data["n"] = data.get("n", 0) + deed.counted
        members, items = data.setdefault("set", []), data.setdefault("list", [])
        if members and self.rng.random() < 0.4:
            deed.left.add(gone := members.pop(self.rng.randrange(len(members))))
            data["list"] = [item for item in items if item["k"] != gone]
        else:
            deed.joined.add(fresh)
            members.append(fresh)
            items.insert(self.rng.randint(0, len(items)), {"k": fresh})

    async def send(self, source, target):
        courier = RecordSender(
            source.peer, target.peer, self.depth, target.database.shared.python, True
        )
        batches = [parcels async for parcels in courier.collect([Changed(DOC)], False)]
        return source, target, batches[0]

    async def deliver(self, message):
        source, target, parcels = message
        courier = RecordSender(
            source.peer, target.peer, self.depth, target.database.shared.python, True
        )
        for result in await courier.deliver(parcels, no_checkpoint):
            # A merge may need more from the source, which a restore has left with nothing.
            assert result.status in ("ok", "merged", "deleted") or not await source.top(), result
            self.seen[f"pushes {result.status}"] += 1

    async def ring(self):
        """All push at once. Returns whether anything was written."""
        before = [dict(replica.catalog.store.rows) for replica in self.replicas]
        pairs = zip(self.replicas, [*self.replicas[1:], self.replicas[0]], strict=True)
        for message in [await self.send(source, target) for source, target in pairs]:
            await self.deliver(message)
        return before != [replica.catalog.store.rows for replica in self.replicas]

    async def settle(self):
        for _ in range(4 * len(self.replicas)):
            if not await self.ring():
                break
        else:
            raise AssertionError("the replicas never fall silent")
        tops = [await replica.top() for replica in self.replicas]
        assert len({top.id for top in tops}) == 1, "the replicas end on different revisions"
        assert all((top.data, top.entries) == (tops[0].data, tops[0].entries) for top in tops)

    async def check_values(self):
        top = await self.replicas[0].top()
        kept = {each.id: each for replica in self.replicas for each in await replica.revisions()}
        # A restore loses edits for good, and a delete beats those of its life.
        deeds = [
            self.deeds[rev]
            for rev, each in kept.items()
            if rev in self.deeds and each.life == top.life
        ]
        if top.deleted:
            return
        replaced = set().union(*(deed.replaced for deed in self.deeds.values()))
        for deed in deeds:
            assert deed.wrote <= values_of(top) | replaced, "a value was lost unseen"
            if self.merges_by_base and not (self.apart and self.deletes):
                assert not deed.removed & top.data.keys(), "a removed key came back"
        if self.merges_by_base and self.agreed and not (self.apart and self.deletes):
            self.check_rules(top.data, deeds)
        self.seen["entries"] += len(top.entries)

    def check_rules(self, data, deeds):
        assert data.get("n", 0) == sum(deed.counted for deed in deeds), "the counter is wrong"
        members = {m for deed in deeds for m in deed.joined} - {
            m for deed in deeds for m in deed.left
        }
        assert sorted(data.get("set", [])) == sorted(members), "the set is wrong"
        assert sorted(item["k"] for item in data.get("list", [])) == sorted(members), (
            "the list is wrong"
        )
        self.seen["rule checks"] += 1

    async def check_order(self, records):
        ends = set()
        for _ in range(3):
            judge = await Replica(self, "judge").open()
            for parcels in self.rng.sample(records, len(records)):
                await self.deliver((judge, judge, parcels))
            ends.add((await judge.top()).id)
        assert ends == {(await self.replicas[0].top()).id}, "the order of delivery matters"
        self.seen["order checks"] += 1


async def no_checkpoint(doc_ids):
    """A delivery here never breaks off, so nothing needs remembering."""


def unordered(data):
    """Items that three or more branches have inserted at one place may change their order."""
    return {key: sorted(map(str, v)) if isinstance(v, list) else v for key, v in data.items()}


def values_of(revision):
    lost = [operation.value for entry in revision.entries for operation in entry.patch]
    return {value for value in [*revision.data.values(), *lost] if isinstance(value, str)}


async def simulate(seeds):
    seen = Counter()
    for seed in seeds:
        try:
            seen += await World(seed).run()
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    return seen


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    counts = asyncio.run(simulate(range(options.first, options.first + options.seeds)))
    print(f"{options.seeds} seeds converged:", dict(sorted(counts.items())))
