"""The shortcut for the usual push stores what the long way would."""

import random

import pytest

from sofadb import jsontext
from sofadb.couch import forward, inbound
from sofadb.database.caller import OWNER, Caller
from sofadb.database.catalog import Catalog
from sofadb.history.policy import POLICY_ID
from sofadb.history.write import Edit
from sofadb.wire.document import Limits, parse_flat
from tests.edits import write
from tests.storage.memory import MemoryStore

CALLERS = [OWNER, Caller("ann"), Caller(), Caller("boss", manages=True)]
POLICY = {"priority": ["here"], "schema": {"properties": {"n": {"maximum": 8}}}}


class Author:
    """It gives the same ticks and tokens in each run, and its clock may go back."""

    node, origin, time, count = "here", "0" * 16, 0, 0

    def now(self):
        return 10**12 + self.time

    def tick(self):
        self.count += 1
        return self.count

    def token(self):
        return f"{self.tick():032x}"


async def outcome(seed):
    """The refusals and the stored rows, after pushes that mostly build on a device's last."""
    rng, author, store = random.Random(seed), Author(), MemoryStore()
    catalog = await Catalog.open(store, lambda: author, Limits())
    await catalog.create("db")
    database, refusals, lines = await catalog.get("db"), [], {}
    await write(database, POLICY_ID, Edit(None, jsontext.encode(POLICY)))
    for _ in range(40):
        author.time += rng.randint(-2, 5)
        earlier = lines.setdefault(doc_id := f"d{rng.randrange(8)}", [[]])
        line = earlier[-1] if rng.random() < 0.85 else rng.choice(earlier)
        line = [f"{rng.getrandbits(128):032x}" for _ in range(rng.randint(not line, 3))] + line
        earlier.append(line)
        sent = {"start": len(line), "ids": line[: rng.choice([2, 100, 100])]}
        doc = {"_id": doc_id, "_revisions": sent, "_deleted": rng.random() < 0.1}
        leaf = parse_flat(jsontext.encode(doc | {"n": rng.randrange(10)}), Limits())
        refused = await inbound.accept(database, [leaf], rng.choice(CALLERS))
        refusals += [(each.rev, each.error.reason) for each in refused]
    own = database.keys.all
    return refusals, {
        key[len(own) :]: row for key, row in store.rows.items() if key.startswith(own)
    }


@pytest.mark.parametrize("seed", range(20))
async def test_the_same_rows_are_stored(seed, monkeypatch):
    take, taken = forward.take, []

    async def counted(*arguments):
        taken.append(await take(*arguments))
        return taken[-1]

    async def never(*_):
        return None

    monkeypatch.setattr(forward, "take", counted)
    quick = await outcome(seed)
    monkeypatch.setattr(forward, "take", never)

    assert quick == await outcome(seed)
    assert 5 < taken.count({}) < len(taken)
