"""Attachments between two SofaDBs."""

import tracemalloc

import sofadb
from tests.replication.files import attach, digest_of, read
from tests.replication.replicas import NOTHING, push, settle

BIG = bytes(range(256)) * 1000


async def test_a_blob_goes_in_and_comes_out_inert(a):
    stored = await a.request("POST", "_blob", BIG)
    assert (stored.status, stored.body) == (201, {"digest": digest_of(BIG), "length": len(BIG)})
    async with a.open("GET", "_blob", digest=stored["digest"]) as response:
        assert await response.read() == BIG
        assert response.headers["Content-Security-Policy"] == "sandbox"
    assert (await a.request("GET", "_blob", digest=digest_of(b"other"))).status == 404
    assert (await a.request("GET", "_blob")).status == 400


async def test_a_file_travels_once_and_old_revisions_keep_theirs(a, b, start_proxy):
    old = await attach(a, "doc", "f", b"")
    await attach(a, "doc", "f", BIG, old)
    await attach(a, "twin", "g", BIG)
    proxy = await start_proxy(b)
    assert (await push(a, proxy)).ok == 2
    assert sorted(seen.body for seen in proxy.requests("_blob")) == [b"", BIG]
    assert [await read(b, "doc/f"), await read(b, "doc/f", rev=old)] == [BIG, b""]
    assert await push(a, b) == NOTHING


async def test_backfilled_history_brings_its_files(a, b):
    old = await attach(a, "doc", "f", b"old")
    await attach(a, "doc", "f", b"new", old)
    await push(a, b, history="top")
    assert (await b.request("GET", "_blob", digest=digest_of(b"old"))).status == 404
    await push(a, b)
    assert await read(b, "doc/f", rev=old) == b"old"


async def test_the_replicators_merge_carries_winner_and_loser(a, b, c):
    await attach(a, "doc", "f", b"from a")
    await attach(b, "doc", "f", b"from b")
    assert (await push(a, b)).conflicts == 1
    await push(b, c, history="top")
    for content in (b"from a", b"from b"):
        assert await read(c, "_blob", digest=digest_of(content)) == content
    await settle(a, b, c)


async def test_a_refused_file_fails_only_its_document(a, start_replica):
    small = await start_replica("n2", max_attachment_bytes=2000)
    await attach(a, "big", "f", BIG * 40)
    await attach(a, "shrunk", "f", b"small", await attach(a, "shrunk", "f", BIG))
    summary = await push(a, small)
    assert [(each.id, each.error) for each in summary.failures] == [("big", "attachment_too_large")]
    assert await read(small, "shrunk/f") == b"small"
    await small.restart(max_attachment_bytes=1 << 30)
    assert (await push(a, small)).failed == 0
    assert await read(small, "big/f") == BIG * 40


async def test_a_large_file_is_never_in_memory(a, b):
    async def chunks():
        for _ in range(400):
            yield BIG

    async with a.session.put(f"{a.url}/doc/f", data=chunks()) as response:
        assert response.status == 201
    copy = {"source": "db", "target": "copy", "create_target": True}
    tracemalloc.start()
    try:
        assert await push(a, b) == sofadb.Summary(ok=1)
        assert (await b.server.request("POST", "_replicate", copy))["summary"]["ok"] == 1
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 << 20
    stub = (await b.server.request("GET", "copy/doc"))["_attachments"]["f"]
    assert stub["length"] == 400 * len(BIG)
