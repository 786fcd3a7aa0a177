"""What is sent, in what sizes, and what becomes of documents that the target refuses."""

import json
from urllib.parse import quote

import pytest

from sofadb import SofaError, Summary
from sofadb.replication import summary as summaries
from sofadb.service import exchange
from tests.http.client import agree, eventually
from tests.replication.replicas import NOTHING, following, push

LARGE = {"text": "x" * 2000}


async def bodies(replica, doc_id):
    return [row["available"] for row in await replica.history(doc_id)]


async def grow(replica, doc_id, edits):
    await replica.write(doc_id, LARGE)
    for count in range(edits):
        await replica.edit(doc_id, count=count)


async def test_ids_and_values_arrive_unchanged(a, b):
    data = {"big": 2**80, "half": 0.1, "text": "å😀\0", "withheld": ["1-a"], "z": None, "a": [{}]}
    ids = ["a/b", "ü ?#%", "_design/app"]
    for doc_id in ids:
        await a.write(quote(doc_id, safe=""), data)
    await a.put("_local/private", {})
    assert await push(a, b) == Summary(ok=3)
    for doc_id in ids:
        assert json.dumps(await b.data(quote(doc_id, safe=""))) == json.dumps(data)
    assert not await b.has("_local/private")


async def test_the_deepest_document_replicates_and_merges(start_replica):
    a, b = [await start_replica(node, max_depth=500) for node in ("n1", "n2")]
    for replica, leaf in [(a, b"1"), (b, b"2")]:
        assert (await replica.put("deep", b'{"k":' * 500 + leaf + b"}" * 500)).status == 201
    assert await push(a, b) == Summary(merged=1, conflicts=1)
    assert await push(b, a) == Summary(ok=1)


async def test_documents_go_in_batches(a, b, start_proxy):
    await a.fill(1200)
    target = await start_proxy(b)
    assert await push(a, target) == Summary(ok=1200)
    sizes = [len(json.loads(seen.body)["records"]) for seen in target.requests("_push")]
    assert sizes == [500, 500, 200]


async def test_top_leaves_old_bodies_out_and_a_full_run_adds_them(a, b):
    await grow(a, "note", 2)
    await push(a, b, history="top")
    assert await bodies(b, "note") == [True, False, False]
    await push(a, b)
    assert await b.history("note") == await a.history("note")


async def test_a_history_larger_than_one_request_arrives_whole(a, b, start_proxy, monkeypatch):
    monkeypatch.setattr(exchange, "RECORDS_BYTES", 10_000)
    await grow(a, "note", 30)
    target = await start_proxy(b)
    assert await push(a, target) == Summary(ok=1)
    assert await bodies(b, "note") == [True] * 31
    assert max(len(seen.body) for seen in target.requests("_push")) < 30_000


async def test_a_history_cut_off_halfway_is_completed(a, b, start_proxy, monkeypatch):
    async def fail_the_second_push(seen):
        return 503 if seen.route == "_push" and len(target.requests("_push")) == 2 else None

    monkeypatch.setattr(exchange, "RECORDS_BYTES", 10_000)
    await a.write("earlier", {})
    await push(a, b)
    await grow(a, "note", 30)
    target = await start_proxy(b, fail_the_second_push)
    assert (await push(a, target)).failed == 0
    assert await bodies(b, "note") == [True] * 31


async def test_edits_made_while_a_history_is_sent_leave_no_gap(a, b, start_proxy, monkeypatch):
    async def edit_at_the_first_push(seen):
        if seen.route == "_push" and len(target.requests("_push")) == 1:
            for count in range(3):
                await a.edit("note", later=count)

    monkeypatch.setattr(exchange, "RECORDS_BYTES", 10_000)
    await grow(a, "note", 10)
    target = await start_proxy(b, edit_at_the_first_push)
    await push(a, target)
    await push(a, target)
    assert await b.history("note") == await a.history("note")


async def test_batches_and_histories_shrink_to_the_target_s_request_limit(a, start_replica):
    b = await start_replica("n2", max_request_bytes=20_000)
    await a.fill(200)
    await grow(a, "note", 30)
    assert await push(a, b) == Summary(ok=201)
    assert await bodies(b, "note") == [True] * 31


async def test_an_old_body_that_is_too_large_does_not_hold_the_document_back(a, start_replica):
    b = await start_replica("n2", max_document_bytes=1000)
    await a.write("note", {"text": "short"})
    await a.edit("note", **LARGE)
    await a.edit("note", text="short again")
    assert await push(a, b) == Summary(ok=1)
    assert await bodies(b, "note") == [True, False, True]


@pytest.mark.parametrize("limit", ["max_document_bytes", "max_request_bytes"])
async def test_a_refused_document_is_named_and_tried_again_next_run(a, start_replica, limit):
    b = await start_replica("n2", **{limit: 1000})
    await a.write("large", LARGE)
    await a.fill(3)
    for arrived in (3, 0):
        summary = await push(a, b)
        assert (summary.ok, summary.failed) == (arrived, 1)
        assert [each.id for each in summary.failures] == ["large"]
        assert "1000 bytes" in summary.failures[0].reason
    await b.restart(**{limit: 100_000})
    assert await push(a, b) == Summary(ok=1)
    assert await push(a, b) == NOTHING


async def test_more_failures_than_can_be_named_are_not_forgotten(a, start_replica, monkeypatch):
    monkeypatch.setattr(summaries, "MAX_FAILURES", 2)
    b = await start_replica("n2", max_document_bytes=5)
    await a.fill(5)
    summary = await push(a, b)
    assert (summary.failed, len(summary.failures)) == (5, 2)
    await b.restart(max_document_bytes=1000)
    assert await push(a, b) == Summary(ok=5)


async def test_a_continuous_run_tries_a_refused_document_again(a, b, start_proxy):
    async def refuse(seen):
        return 413 if seen.route == "_push" and b'"large"' in seen.body else None

    await a.write("large", LARGE)
    await a.write("small", {})
    target = await start_proxy(b, refuse)
    async with following(a, target):
        await eventually(lambda: b.has("small"))
        target.rule = None
        assert await eventually(lambda: agree(a, b))


async def test_a_one_shot_run_gives_up_and_the_next_goes_on(a, b):
    await a.fill(3)
    await b.server.stop()
    with pytest.raises(SofaError, match=f"gave up after 5 attempts: cannot reach {b.server.url}"):
        await push(a, b)
    await b.start()
    assert await push(a, b) == Summary(ok=3)
