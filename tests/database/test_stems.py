"""The ancestors that a new document is pushed with stay inside its top, and no answer shows it."""

import asyncio
import random
from pathlib import Path

import pytest

from sofadb.cli.main import main
from sofadb.database import layout
from sofadb.database.writing import draft
from sofadb.storage.contract import prefix_range
from tests.consistency import problems
from tests.disks import find, flip, noise
from tests.http.couch import leaf, push

LINE = "abcdefghijklmnop"


async def filed(server, doc_id):
    """How many rows the document's history has."""
    keys = (await server.catalog.get("db")).keys
    return len(await server.catalog.store.scan(*prefix_range(keys.history(doc_id)), 100))


@pytest.mark.parametrize("kind", ["merging", "classic"])
async def test_a_few_ancestors_get_rows_only_at_the_next_write(start_server, kind):
    server = await start_server(default_kind=kind)
    db, few = await server.create_database("db"), draft.MAX_STEM
    await push(db, leaf("few", LINE[: few + 1]), leaf("many", LINE[: few + 2]))
    assert (await filed(server, "few"), await filed(server, "many")) == (0, 2 * (few + 1))

    await push(db, leaf("few", LINE[: few + 2]))
    assert await filed(server, "few") == 2 * (few + 1)


async def test_a_long_ancestor_gets_rows_at_once(server, db):
    parents = [f"1-{number:032x}" for number in range(200)]
    graph = [{"rev": "3-c", "parents": ["2-b"]}, {"rev": "2-b", "parents": parents}]
    await db.post("_push", {"records": [{"id": "doc", "revs": ["3-c"], "graph": graph}]})
    assert await filed(server, "doc") == 2


async def answers(db, seed):
    """What a client sees after each of some pushes, prunings and purges."""
    rng, seen = random.Random(seed), []
    for _ in range(24):
        doc_id, chance = f"d{rng.randrange(6)}", rng.random()
        if chance < 0.7:
            lines = [LINE[: rng.randint(1, 5)] + rng.choice(["", "", "x", "yz"]) for _ in "ab"]
            docs = [leaf(doc_id, line, n=len(line), _deleted=line == "abx") for line in lines]
            await push(db, *docs[: rng.choice([1, 1, 2])])
        elif chance < 0.85:
            await db.put("_retention", {"max_revisions": rng.randint(2, 4)})
            await db.post("_compact")
        elif top := (await db.tops()).get(doc_id):
            await db.post("_purge", {doc_id: [top]})
        tops = await db.tops()
        wanted = {"docs": [{"id": each, "rev": rev} for each, rev in tops.items()]}
        seen.append((await db.post("_bulk_get", wanted, revs=True)).body)
        seen.append((await db.post("_revs_diff", {each: ["2-b"] for each in tops})).body)
        if doc_id in tops:
            first = (await db.get(f"{doc_id}/_history", limit=2)).body
            rest = await db.history(doc_id, bookmark=first["bookmark"] or "0")
            seen.append([(row["rev"], row["available"]) for row in first["revisions"] + rest])
    return seen


@pytest.mark.parametrize("kind", ["merging", "classic"])
@pytest.mark.parametrize("seed", range(4))
async def test_answers_are_the_same_without_stems(start_server, monkeypatch, kind, seed):
    server = await start_server(default_kind=kind)
    with_stems = await answers(await server.create_database("with"), seed)
    monkeypatch.setattr(draft, "MAX_STEM", 0)
    assert with_stems == await answers(await server.create_database("without"), seed)


async def test_a_stem_is_replicated(server, db):
    await push(db, leaf("doc", "abc"))
    await server.post("_replicate", {"source": "db", "target": "copy", "create_target": True})
    copy = await server.database("copy").get("doc", revs=True)
    assert copy.body == leaf("doc", "abc")


@pytest.mark.leveldb
async def test_repair_keeps_a_stem(start_server, server, db):
    await push(db, leaf("doc", "abc"))
    await server.stop()
    assert await asyncio.to_thread(main, ["repair", "--data", server.data]) == 0
    repaired = (await start_server(data=server.data)).database("db")
    assert (await repaired.get("doc", revs=True)).body == leaf("doc", "abc")


@pytest.mark.leveldb
@pytest.mark.parametrize("kind", ["merging", "classic"])
async def test_repair_prefers_rows_to_the_stem_of_an_outdated_top(start_server, kind):
    server, text = await start_server(default_kind=kind), noise("lost", 20_000)
    await server.create_database("db")
    # This keeps the history's rows out of the block that is damaged.
    spacer = leaf("before", "a", text=noise("spacer", 20_000))
    for docs in [leaf("doc", "abc", text=text)], [leaf("doc", "ab", n=2), spacer]:
        await push(server.database("db"), *docs)
        # A restart moves these into a table of their own.
        await server.stop()
        server = await start_server(**server.settings)
    assert await server.database("db").data("doc", rev="2-b") == {"n": 2}
    await server.stop()

    flip(*find(Path(server.data), text))
    assert await asyncio.to_thread(main, ["repair", "--data", server.data]) == 0
    repaired = (await start_server(data=server.data)).database("db")
    assert await repaired.top("doc") == "3-c"
    assert await repaired.data("doc", rev="2-b") == {"n": 2}


async def test_the_check_finds_a_row_beside_a_stem(server, db):
    await push(db, leaf("doc", "abc"))
    store, keys = server.catalog.store, (await server.catalog.get("db")).keys
    stem = layout.unpack_stem(layout.unpack_top(await store.get(keys.top("doc"))).stem)
    await store.commit(rows := keys.filed("doc", stem["1-a"]), {})
    [problem] = await problems(store)
    assert "1-a is filed, but the top's stem" in problem
    await store.commit(dict.fromkeys(rows), {})
