"""Leaves that arrive together share one fold, and end as they would have one at a time."""

import random

import pytest

from sofadb.couch import inbound
from tests.http.couch import push


def leaf(doc_id: str, line: list[str], **fields) -> dict:
    """`line` has the oldest revision first."""
    return {"_id": doc_id, "_revisions": {"start": len(line), "ids": line[::-1]}, **fields}


def merges(server) -> int:
    return sum(server.catalog.shared.meter.merges)


async def test_each_leaf_is_merged_about_once(server, db):
    count = 120
    lines = [["root", f"leaf{n:03}"] for n in range(count)]
    leaves = [leaf("doc", line, x=n + 1) for n, line in enumerate(lines)]
    await push(db, leaf("doc", ["root"], x=0), *leaves)
    assert await db.data("doc") == {"x": count}
    assert sorted(patch[0]["value"] for _, patch in await db.entries("doc")) == [*range(1, count)]
    assert merges(server) < 2 * count

    losers = [leaf("doc", [*line, f"end{line[1]}"], _deleted=True) for line in lines[1:]]
    await push(db, leaves[0], *losers)
    assert (await db.data("doc"), await db.entries("doc")) == ({"x": 1}, [])
    assert merges(server) < 4 * count

    await push(db, *(leaf("gone", line, _deleted=True) for line in lines))
    assert (await db.record("gone"))["deleted"]
    assert merges(server) < 6 * count


async def test_one_refused_leaf_leaves_the_others_alone(db):
    await db.write("_design/merge", {"schema": {"properties": {"bad": False}}})
    leaves = [leaf("doc", ["root", f"leaf{n:02}"], **{f"k{n}": n}) for n in range(40)]
    leaves[25]["bad"] = 1
    answer = await db.post(
        "_bulk_docs", {"new_edits": False, "docs": [leaf("doc", ["root"]), *leaves]}
    )
    assert [(row["rev"], row["error"]) for row in answer.body] == [("2-leaf25", "forbidden")]
    assert await db.data("doc") == {f"k{n}": n for n in range(40) if n != 25}


def random_requests(chance: random.Random) -> list[list[dict]]:
    """A growing tree, whose leaves are pushed from time to time."""
    tree, requests = {("root",): {"x": 0}}, []
    for step in range(40):
        parent = chance.choice(list(tree))
        data = {key: value for key, value in tree[parent].items() if key != "_deleted"}
        data[chance.choice("xyz")] = step
        tree[(*parent, f"r{chance.getrandbits(32):08x}")] = (
            {"_deleted": True} if chance.random() < 0.15 else data
        )
        if step % 13 == 0:
            parents = {line[:-1] for line in tree}
            requests.append([(line, tree[line]) for line in tree if line not in parents])
    return requests


@pytest.mark.parametrize("seed", range(25))
async def test_together_they_end_as_they_would_in_turn(server, db, seed, monkeypatch):
    author = (await server.catalog.get("db")).author
    for number, request in enumerate(random_requests(random.Random(seed)), 1):
        author.now = lambda number=number: 1000 * number
        records = []
        for doc_id, few_heads in (("together", 0), ("in-turn", 1000)):
            monkeypatch.setattr(inbound, "_FEW_HEADS", few_heads)
            await push(db, *(leaf(doc_id, list(line), **data) for line, data in request))
            record = await db.record(doc_id)
            records.append([record[key] for key in ("data", "conflicts", "deleted", "life")])
        assert records[0] == records[1]
