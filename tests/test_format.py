"""Data that an earlier version wrote must open in every later version.

NEVER REGENERATE the files in `tests/data`. They stand for the disks and backups of people who
upgrade: if this test fails, mend the code or write a migration. A new format gets new files.

Between them, `format-1` and `format-1-more` hold every family of key but leases, which only a
shared store has and no backup keeps. `format-2` adds entries with rows of their own, and the
checksums of files. `format-3` adds a classic database, and one that is half switched to merging.
`format-4` adds a database that shares documents, and one that is not yet indexed for that.
`format-5` adds a view with blocks in several levels. `format-6` adds tops with stems.
"""

import asyncio
import hashlib
import tarfile
from pathlib import Path

import pytest

from sofadb.cli.main import main
from sofadb.database import layout
from sofadb.database.sharing import policy
from sofadb.httpclient import basic_auth
from sofadb.query import collation
from sofadb.storage.contract import prefix_range
from tests.access.people import ADMIN, basic
from tests.http.client import DatabaseClient, eventually
from tests.http.couch import digest_of, files_of, leaf, push
from tests.query.asking import found, rows
from tests.scope.team import feed, start_team

DATA = Path(__file__).parent / "data"
STORED_COLLATION = "1/ICU 77.1"


@pytest.fixture(params=["directory", "backup"])
def form(request):
    return request.param


async def unpacked(name: str, form: str, folder: Path) -> str:
    """A data directory, which has passed `sofadb check`."""
    data = str(folder / "data")
    if form == "directory":
        with tarfile.open(DATA / f"{name}.tar.gz") as archive:
            archive.extractall(folder, filter="data")
    else:
        restore = ["restore", str(DATA / f"{name}.sofa"), "--data", data]
        assert await asyncio.to_thread(main, restore) == 0
    assert await asyncio.to_thread(main, ["check", "--data", data]) == 0
    return data


@pytest.fixture
async def shop(form, start_server, tmp_path):
    """The database `shop`, as the stored user sees it."""
    data = await unpacked("format-1", form, tmp_path)
    server = await start_server(data=data, admin="admin:other", password_iterations=1000)
    assert (await server.get("shop")).status == 401
    server.session.headers.update(basic_auth("ann", "apple"))
    return server.database("shop")


@pytest.fixture
async def more(form, start_server, tmp_path):
    """A server with the database `stock`, and a job between two databases that do not exist."""
    return await start_server(data=await unpacked("format-1-more", form, tmp_path))


async def test_known_values_are_read(shop: DatabaseClient):
    info = (await shop.get()).body
    assert (info["doc_count"], info["doc_del_count"], info["doc_conflict_count"]) == (8, 1, 1)
    assert (info["update_seq"], info["purge_seq"]) == (28, 1)
    assert await shop.data("joined") == {"a": 1, "b": 1}
    assert [row["kind"] for row in await shop.history("joined")] == ["join", "edit", "edit", "edit"]
    assert await shop.data("merged") == {"a": 1, "b": 1, "likes": 4}
    [(_, patch)] = await shop.entries("clashed")
    assert patch == [{"op": "add", "path": "/colour", "value": "green", "reason": "both_changed"}]
    assert (await shop.record("deleted"))["deleted"]
    assert (await shop.record("reborn"))["life"] == 1
    assert [row["available"] for row in await shop.history("pruned")] == [True, True, False, False]
    assert await files_of(shop, "files") == {"small": b"hello", "large": bytes(range(256)) * 160}
    assert await shop.data("_local/mark") == {"at": 7}
    assert (await shop.get("_retention"))["body_days"] == 36500
    assert (await shop.get("_security"))["members"]["roles"] == ["staff"]


async def test_writes_merge_with_the_stored_history(shop: DatabaseClient):
    first = (await shop.history("merged"))[-1]["rev"]
    stale = await shop.put("merged", {"a": 0, "b": 0, "c": 1, "likes": 11}, rev=first)
    assert stale.outcome == (201, "merged")
    assert await shop.data("merged") == {"a": 1, "b": 1, "c": 1, "likes": 14}

    await shop.write("joined", {"a": 0, "b": 0, "c": 1}, (await shop.history("joined"))[-1]["rev"])
    assert await shop.data("joined") == {"a": 1, "b": 1, "c": 1}

    # A receipt belongs to the one who wrote.
    shop.session.headers.update(basic_auth("admin", "other"))
    top = await shop.top("keyed")
    assert await shop.write("keyed", {"n": 1}, headers={"Idempotency-Key": "once"}) == top


def long_text(seed: str) -> str:
    return 10 * "".join(hashlib.sha256(f"{seed}{n}".encode()).hexdigest() for n in range(8))


async def test_framed_bodies_are_read_and_merged_with(more):
    stock = more.database("stock")
    revs = [row["rev"] for row in reversed(await stock.history("framed"))]
    expected = [{"a": n, "text": long_text(seed)} for n, seed in enumerate("xxyy")]
    assert [await stock.data("framed", rev=rev) for rev in revs] == expected

    await stock.write("framed", expected[1] | {"b": 1}, revs[1])
    assert await stock.data("framed") == expected[3] | {"b": 1}
    assert await stock.entries("framed") == []


async def test_stored_indexes_answer_and_follow_writes(more):
    stock, sums, maxima = more.database("stock"), "_design/d/_view/sum", "_design/d/_view/own"
    by_colour = {"sort": ["colour", "n"]}
    # With another collation they are rightly built anew. Otherwise they must serve as they stand.
    update = collation.VERSION != STORED_COLLATION
    ids = await found(stock, {}, update=update, **by_colour)
    assert ids == [f"item-{n}" for n in (3, 1, 2, 5, 0, 4)]
    assert await rows(stock, sums, update=update) == [{"key": None, "value": 15}]
    assert await rows(stock, maxima, update=update) == [{"key": None, "value": 5}]
    reds = await rows(stock, sums, update=update, startkey=["red"], reduce=False)
    assert [row["key"] for row in reds] == [["red", 0], ["red", 4]]

    await stock.edit("item-5", colour="red", n=1)
    assert await found(stock, {"colour": "red"}, **by_colour) == ["item-0", "item-5", "item-4"]
    assert await rows(stock, sums) == [{"key": None, "value": 11}]
    assert await rows(stock, maxima) == [{"key": None, "value": 4}]

    async def blocks_are_made_anew():
        prefix = (await more.catalog.get("stock")).keys.index_parts
        stored = await more.catalog.store.scan(*prefix_range(prefix), 500)
        parts = {layout.split_index(key.removeprefix(prefix))[1] for key, _ in stored}
        return parts == {"row", "back", "block"}

    await eventually(blocks_are_made_anew)


async def test_unfinished_work_is_taken_up(more, form):
    stock, jobs = more.database("stock"), more.database("_replicator")
    store = more.catalog.store

    # The tombstone 2-b is held until the leaf beside it arrives. Its parent has no rival.
    assert (await stock.get("awaited")).status == 200
    await push(stock, leaf("awaited", "ac", v=1))
    assert (await stock.get("awaited")).body["reason"] == "deleted"
    assert {row["rev"] for row in await stock.history("awaited")} == {"1-a", "2-b", "2-c"}

    # This merge of two replicas left its base behind.
    assert await stock.data("crossed") == {"p": 1, "q": 1, "r": 2, "s": 2}

    # A mask stands for the stored password, which a backup leaves out.
    resent = await jobs.put("waiting", (await jobs.get("waiting")).body)
    assert resent.status == (201 if form == "directory" else 400)

    async def deleted_database_is_swept():
        return not await store.scan(*prefix_range(layout.TRASH), 1)

    await eventually(deleted_database_is_swept)


async def test_format_1_is_marked_as_the_present_format_and_its_entries_are_carried_on(
    form, start_server, tmp_path
):
    server = await start_server(data=await unpacked("format-1", form, tmp_path))
    assert await server.catalog.store.get(layout.FORMAT_KEY) == b"6"
    shop = server.database("shop")
    [old], first = await shop.entries("clashed"), (await shop.history("clashed"))[-1]["rev"]
    for seed in "xy":
        await shop.write("clashed", {"colour": long_text(seed)}, first)
    entries = await shop.entries("clashed")
    assert old in entries
    assert long_text("x") in [patch[0]["value"] for _, patch in entries]


async def test_format_2(form, start_server, tmp_path):
    shop = (await start_server(data=await unpacked("format-2", form, tmp_path))).database("shop")

    async def losers(doc_id, **query):
        entries = (await shop.get(doc_id, **query))["_conflict_diffs"]
        return sorted(patch[0]["value"] for _, patch in entries)

    assert await losers("small") == ["green"]
    assert await losers("large") == [long_text("y")]
    history = [row["rev"] for row in await shop.history("large")]
    assert await losers("large", rev=history[1]) == sorted(map(long_text, "xy"))
    assert await files_of(shop, "files") == {"large": bytes(range(256)) * 1100}

    await shop.write("large", {"text": "last"}, history[-1])
    assert await losers("large") == sorted(map(long_text, "yz"))


async def test_format_3(form, start_server, tmp_path):
    server = await start_server(data=await unpacked("format-3", form, tmp_path))
    classic, switched = server.database("classic"), server.database("switched")

    doc = (await classic.get("doc", meta=True)).body
    assert (doc["_rev"], doc["_conflicts"], doc["_deleted_conflicts"]) == ("2-c", ["2-b"], ["2-d"])
    assert (await classic.put("doc", {}, rev="1-a")).status == 409
    await classic.post("_compact")
    assert await classic.data("doc", rev="1-a") == {"b": 0, "c": 0}

    async def is_switched():
        return "switching" not in (await switched.get()).body

    await eventually(is_switched)
    assert await switched.data("doc") == {"b": 1, "c": 1}


async def test_format_4(form, start_server, tmp_path):
    server = await start_server(data=await unpacked("format-4", form, tmp_path), **ADMIN)
    ann, bob, cat = (basic(server, name).database("db") for name in ("ann", "bob", "cat"))
    assert (await feed(bob))[0] == ["shared", "-unshared", "-deleted"]
    assert await files_of(bob, "shared") == {"f": b"file"}
    assert (await bob.get("_local/mark"))["by"] == "bob"
    stub = {"stub": True, "digest": digest_of(b"loose")}
    await cat.write("cats", {"owner": "cat", "_attachments": {"f": stub}})

    await ann.edit("unshared", readers="bob")
    # Devices keep such a `seq` in their checkpoints.
    assert (await feed(bob, "6-1_684888c0ebb178e4d6b37a6181b637d8fcd2"))[0] == ["unshared"]

    half = basic(server, "bob").database("half")
    await eventually(lambda: half.has("doc"))
    assert not await half.has("other")


async def test_format_5(form, start_server, tmp_path):
    db = (await start_server(data=await unpacked("format-5", form, tmp_path))).database("db")
    update = collation.VERSION != STORED_COLLATION
    stored = await rows(db, startkey=17, endkey=1803, update=update)
    assert stored == [{"key": None, "value": sum(range(17, 1804))}]

    await db.remove("doc-3", await db.top("doc-3"))
    expected = sum(range(2000)) - sum(range(600, 800))
    assert await rows(db) == [{"key": None, "value": expected}]


@pytest.mark.parametrize("name", ["merging", "classic"])
async def test_format_6(form, start_server, tmp_path, name):
    db = (await start_server(data=await unpacked("format-6", form, tmp_path))).database(name)
    assert (await db.get("doc", revs=True)).body == leaf("doc", "abc", n=1)

    await push(db, {"_id": "doc", "_revisions": {"start": 4, "ids": ["d", "c"]}, "n": 2})
    assert (await db.get("doc", revs=True)).body == leaf("doc", "abcd", n=2)


async def test_sharing_that_an_earlier_release_only_stored_is_obeyed(start_server, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(policy, "in_force", lambda *_: None)
        team = await start_team(start_server)
        await team.ann.write("doc", {"owner": "ann"})
        assert await team.bob.has("doc")
        await team.server.stop()
    server = await start_server(data=team.server.data, **ADMIN)

    async def is_hidden():
        return (await basic(server, "bob").get("db/doc")).status == 404

    await eventually(is_hidden)
