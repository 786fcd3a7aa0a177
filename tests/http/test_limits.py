"""The limits on document size, request size and nesting."""

import asyncio
import gzip
import json

import pytest
from yarl import URL

from sofadb.settings import Settings
from tests.processes import PATIENCE


def nested(depth: int, leaf: bytes = b"0") -> bytes:
    return b'{"a":' * depth + leaf + b"}" * depth


@pytest.fixture
async def small(start_server):
    server = await start_server(max_document_bytes=1000, max_request_bytes=5000, max_depth=10)
    return await server.create_database("db")


def test_defaults():
    settings = Settings()
    assert settings.max_document_bytes == 8 * 2**20
    assert settings.max_request_bytes == 64 * 2**20
    assert settings.max_depth == 200


async def test_document_size(small):
    assert (await small.put("fits", {"v": "x" * 900})).status == 201
    big = {"v": "x" * 1000}
    for answer in (
        await small.put("a", big),
        await small.put("_local/a", big),
        await small.post("", big),
        await small.patch("fits", {"more": "x" * 200}),
    ):
        assert answer.error == (413, "document_too_large")
        assert "1000" in answer["reason"]
    assert (await small.get())["doc_count"] == 1


async def test_document_size_holds_for_each_document_of_a_bulk_write(small):
    await small.post("_bulk_docs", {"docs": [{"v": "x" * 900}] * 4})
    assert (await small.get())["doc_count"] == 4
    answer = await small.post("_bulk_docs", {"docs": [{}, {"v": "x" * 1000}]})
    assert answer.error == (413, "document_too_large")
    assert (await small.get())["doc_count"] == 4


async def test_document_size_holds_for_the_result_of_a_merge(small):
    base, top = await small.fork("a", {}, {"x": "x" * 600})
    answer = await small.put("a", {"_rev": base, "y": "y" * 600})
    assert answer.error == (413, "document_too_large")
    assert await small.top("a") == top


async def test_a_patch_cannot_double_a_document_without_end(small):
    await small.write("a", {"v": [1]})
    answer = await small.patch("a", [{"op": "copy", "from": "/v", "path": "/v/-"}] * 22)
    assert answer.status == 413
    assert await small.data("a") == {"v": [1]}


async def test_request_size_counts_after_decompression(small):
    body = b'{"docs": [{}]' + b" " * 5000 + b"}"
    zipped = {"Content-Encoding": "gzip"}
    for answer in (
        await small.post("_bulk_docs", body),
        await small.post("_bulk_docs", gzip.compress(body), headers=zipped),
    ):
        assert answer.error == (413, "too_large")
        assert "5000" in answer["reason"]
    assert (await small.get())["doc_count"] == 0


@pytest.mark.parametrize(
    "start",
    [
        b"Content-Length: 1000000\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n2000\r\n" + b" " * 0x2000 + b"\r\n",
    ],
    ids=["announced", "chunked"],
)
async def test_a_large_request_is_refused_before_it_ends(small, start):
    url = URL(small.url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    try:
        writer.write(
            b"POST /db/_all_docs HTTP/1.1\r\nHost: localhost\r\n"
            b"Content-Type: application/json\r\n" + start
        )
        assert b" 413 " in await asyncio.wait_for(reader.readline(), PATIENCE)
    finally:
        writer.close()


async def test_nesting(small):
    assert (await small.put("fits", nested(10))).status == 201
    assert (await small.post("_bulk_docs", b'{"docs": [%s]}' % nested(10)))[0]["ok"]
    for answer in (
        await small.put("a", nested(11)),
        await small.put("a", nested(1, b"[" * 10 + b"]" * 10)),
        await small.post("_bulk_docs", b'{"docs": [%s]}' % nested(11)),
        await small.patch("fits", [{"op": "add", "path": "/a" * 10, "value": {}}]),
    ):
        assert answer.status == 400
        assert "10" in answer["reason"]
    assert (await small.get())["doc_count"] == 2


async def test_brackets_in_strings_are_not_nesting(small):
    assert (await small.put("a", {"v": '\\"' + "[{" * 50})).status == 201


async def test_nesting_far_beyond_the_stack(db):
    assert (await db.put("a", nested(100_000))).status == 400
    assert (await db.post("_all_docs", b'{"keys": %s}' % nested(100_000))).status == 400
    assert (await db.get("_all_docs", startkey="[" * 2000)).status == 400


@pytest.mark.parametrize("level", [b'{"a":%s}', b'{"a":[%s]}', b'{"id":1,"a":[%s]}'])
async def test_the_deepest_documents_merge_and_diff(db, level):
    def deep(leaf: bytes) -> dict:
        for _ in range(99 if b"[" in level else 199):
            leaf = level % leaf
        return json.loads(leaf)

    await db.fork("a", *[deep(b'{"id":1,"v":%d}' % v) for v in range(3)])
    assert await db.data("a") == deep(b'{"id":1,"v":2}')
    assert len((await db.get("a/_conflicts"))["conflicts"]) == 1
    assert (await db.history("a", diff=True, limit=1))[0]["diff"]
