"""A replication resumes where it was, unless either end has gone back."""

import shutil
from collections import Counter

import pytest

from sofadb import Summary
from tests.http.client import agree, eventually
from tests.replication.proxy import DROP, read_only
from tests.replication.replicas import NOTHING, following, push


async def back_up(replica):
    await replica.server.stop()
    shutil.copytree(replica.server.data, f"{replica.server.data}-copy")
    await replica.start()


async def restore(replica):
    await replica.server.stop()
    await replica.start(data=f"{replica.server.data}-copy")


def resumed_at(proxy):
    since = int(proxy.requests("_changes")[0].query["since"])
    proxy.seen.clear()
    return since


async def test_a_run_resumes_also_after_restarts_and_at_another_address(a, b, start_proxy):
    await a.fill(5)
    assert await push(a, b) == Summary(ok=5)
    await a.restart()
    await b.restart()
    await a.write("new", {})
    proxy = await start_proxy(a)
    assert await push(proxy, b) == Summary(ok=1)
    assert resumed_at(proxy) == 5


async def test_a_run_with_nothing_to_do_counts_nothing(a, b):
    await a.write("_design/merge", {"priority": ["n1"]})
    await a.write("note", {})
    assert await push(a, b) == Summary(ok=2)
    assert await push(a, b) == NOTHING
    await a.edit("note", ahead=True)
    assert await push(b, a) == NOTHING


async def test_a_run_for_some_ids_does_not_move_the_checkpoint_for_all(a, b):
    await a.fill(3)
    assert await push(a, b, doc_ids=["doc-1", "absent"]) == Summary(ok=1)
    assert await push(a, b) == Summary(ok=2)


@pytest.mark.leveldb
async def test_a_restored_target_is_sent_what_it_lost(a, b):
    await a.fill(3, "old")
    await push(a, b)
    await back_up(b)
    await a.fill(4, "lost")
    await push(a, b)
    await restore(b)
    assert await push(a, b) == Summary(ok=4)
    assert await agree(a, b)


@pytest.mark.parametrize("rule", [None, read_only])
@pytest.mark.leveldb
async def test_a_restored_source_has_its_reused_numbers_read_again(a, b, start_proxy, rule):
    source = await start_proxy(a, rule)
    await a.write("note", {})
    await push(source, b)
    await back_up(a)
    await a.edit("note", lost=True)
    await a.fill(5, "lost")
    await push(source, b)
    await restore(a)
    await a.edit("note", new=True)
    await a.fill(9, "new")
    assert await push(source, b) == Summary(ok=9, merged=1)
    assert await b.data("note") == {"lost": True, "new": True}


async def test_a_recreated_target_is_sent_everything(a, b):
    await a.fill(3)
    await push(a, b)
    await b.recreate()
    assert await push(a, b) == Summary(ok=3)


@pytest.mark.parametrize("rule", [None, read_only])
async def test_a_recreated_source_is_read_from_the_start(a, b, start_proxy, rule):
    source = await start_proxy(a, rule)
    await a.fill(3)
    await push(source, b)
    await a.recreate()
    await a.fill(5, "new")
    assert await push(source, b) == Summary(ok=5)


async def test_a_read_only_source_works_and_resumes(a, b, start_proxy):
    source = await start_proxy(a, read_only)
    await a.fill(3)
    await b.write("doc-0", {"apart": True})
    assert await push(source, b) == Summary(ok=2, merged=1)
    assert resumed_at(source) == 0
    await a.write("new", {})
    assert await push(source, b) == Summary(ok=1)
    assert resumed_at(source) == 3


@pytest.mark.parametrize("how", ["restored", "recreated"])
@pytest.mark.leveldb
async def test_a_continuous_run_refills_a_target_that_went_back(a, b, how):
    await back_up(b)
    async with following(a, b):
        await a.fill(5)
        await eventually(lambda: agree(a, b))
        await (restore(b) if how == "restored" else b.recreate())
        assert await eventually(lambda: agree(a, b))


@pytest.mark.parametrize("how", ["restored", "recreated"])
@pytest.mark.leveldb
async def test_a_continuous_run_follows_a_source_that_went_back(a, b, how):
    await back_up(a)
    async with following(a, b):
        await a.fill(5)
        await eventually(lambda: agree(a, b))
        await (restore(a) if how == "restored" else a.recreate())
        await a.fill(7, "new")
        await eventually(lambda: b.has("new-0"))
        await eventually(lambda: b.has("new-6"))
    assert (await a.tops()).items() <= (await b.tops()).items()


async def test_a_continuous_run_outlives_dropped_connections(a, b, start_proxy):
    routes = Counter()

    async def drop_the_first_two_of_each(seen):
        routes[seen.route] += 1
        return DROP if routes[seen.route] <= 2 else None

    source = await start_proxy(a, drop_the_first_two_of_each)
    target = await start_proxy(b, drop_the_first_two_of_each)
    await a.fill(5)
    async with following(source, target):
        assert await eventually(lambda: agree(a, b))


async def test_checkpoints_fit_a_target_with_a_small_limit(a, start_replica, start_proxy):
    b, source = await start_replica("n2", max_document_bytes=300), await start_proxy(a)
    for run in range(5):
        await a.write(f"doc-{run}", {})
        assert await push(source, b) == Summary(ok=1)
        assert resumed_at(source) == run


async def test_a_mark_that_lands_in_a_recreated_target_is_not_trusted(a, b, start_proxy):
    async def recreate_under_the_mark(seen):
        if seen.method == "PUT" and seen.route.endswith("-received"):
            target.rule = None
            await b.recreate()

    target = await start_proxy(b, recreate_under_the_mark)
    await a.fill(3)
    await push(a, target)
    assert target.rule is None
    assert await agree(a, b)
