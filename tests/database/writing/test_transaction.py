import asyncio
from functools import partial

import pytest

from sofadb.database.author import SystemAuthor
from sofadb.database.catalog import Catalog
from sofadb.errors import NotFound
from sofadb.history.write import Edit
from sofadb.wire.document import Limits
from tests.edits import write


def spy(monkeypatch, store, name):
    calls, real = [], getattr(store, name)

    def record(*arguments):
        calls.append(arguments)
        return real(*arguments)

    monkeypatch.setattr(store, name, record)
    return calls


async def test_two_servers_on_one_store_lose_nothing(catalog, database):
    other = await Catalog(catalog.store, "", b"", partial(SystemAuthor, "b"), Limits()).get("db")
    first = await write(database, "doc", Edit(None, b"{}"))

    async def client(number):
        rev = first.rev
        for count in range(1, 11):
            edit = Edit(rev, b'{"k%d":%d}' % (number, count))
            rev = (await write((database, other)[number % 2], "doc", edit)).rev

    await asyncio.gather(*map(client, range(8)))
    assert (await other.contents.history("doc")).top.data == {f"k{n}": 10 for n in range(8)}
    feed = [change async for page in other.contents.changes(0) for change in page]
    assert [change.seq for change in feed] == [(await other.contents.state()).seq]


async def test_concurrent_writes_share_a_commit(catalog, database, monkeypatch):
    commits = spy(monkeypatch, catalog.store, "commit")
    await asyncio.gather(*(write(database, f"{n}", Edit(None, b"{}")) for n in range(50)))
    assert len(commits) == 1
    assert (await database.contents.state()).live == 50


async def test_writers_who_began_apart_come_to_share_each_commit(catalog, database, monkeypatch):
    commits = spy(monkeypatch, catalog.store, "commit")

    async def writer(name, late):
        while late and not commits:
            await asyncio.sleep(0)
        for count in range(10):
            await write(database, f"{name}{count}", Edit(None, b"{}"))

    await asyncio.gather(writer("a", late=False), writer("b", late=True))
    assert len(commits) == 11, "all but the first of one and the last of the other"


async def test_a_writer_who_leaves_the_queue_holds_nobody_up(database):
    rev = (await write(database, "doc", Edit(None, b"{}"))).rev
    first, leaving, last = (
        asyncio.create_task(write(database, "doc", Edit(rev, b'{"%d":1}' % n))) for n in range(3)
    )
    await asyncio.sleep(0)
    leaving.cancel()
    assert [step.status for step in await asyncio.gather(first, last)] == ["ok", "merged"]


async def test_a_write_touches_as_much_late_in_a_history_as_early(catalog, database, monkeypatch):
    commits, reads = (spy(monkeypatch, catalog.store, name) for name in ("commit", "get"))
    base = (await write(database, "doc", Edit(None, b"{}"))).rev
    costs = []
    for count in range(300):
        reads.clear()
        await write(database, "doc", Edit(base, b'{"n":%d}' % (count // 300)))
        costs.append(
            (len(reads), len(commits[-1][0]), sum(len(v or b"") for v in commits[-1][0].values()))
        )
    assert costs[-1][:2] == costs[10][:2]
    assert costs[-1][2] < 1.2 * costs[10][2]


async def test_a_cancelled_write_does_not_strand_those_behind_it(database):
    first = await write(database, "doc", Edit(None, b"{}"))
    writes = [
        asyncio.create_task(write(database, "doc", Edit(first.rev, b'{"k%d":1}' % n)))
        for n in range(3)
    ]
    await asyncio.sleep(0)
    writes[0].cancel()
    await asyncio.gather(*writes[1:])
    assert (await database.contents.history("doc")).top.data.keys() >= {"k1", "k2"}


async def test_a_deleted_database_takes_no_writes_and_leaves_no_keys(catalog, database):
    await write(database, "doc", Edit(None, b"{}"))
    await catalog.delete("db")
    with pytest.raises(NotFound):
        await write(database, "late", Edit(None, b"{}"))
    await asyncio.wait_for(catalog.store.changed({database.keys.trash: b""}), 10)
    assert [key for key, _ in await catalog.store.scan(b"", b"\xff", 99)] == [b"F", b"S", b"U"]


@pytest.mark.parametrize("revised", [False, True], ids=["refused", "revised"])
async def test_a_group_planned_twice_puts_every_write_in_the_feed(
    catalog, database, monkeypatch, revised
):
    other = await Catalog(catalog.store, "", b"", partial(SystemAuthor, "b"), Limits()).get("db")
    commit = catalog.store.commit

    async def overtaken(writes, expect, revise):
        monkeypatch.undo()
        await write(other, "first", Edit(None, b"{}"))
        if revised:
            writes, expect = revise({key: await catalog.store.get(key) for key in expect})
        return await commit(writes, expect)

    monkeypatch.setattr(catalog.store, "commit", overtaken)
    await asyncio.gather(*(write(database, n, Edit(None, b"{}")) for n in "abc"))
    feed = [(each.seq, each.id) async for page in database.contents.changes(0) for each in page]
    assert feed == [(1, "first"), (2, "a"), (3, "b"), (4, "c")]
