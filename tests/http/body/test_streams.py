"""A large body is read as it arrives, and means what it would if it were decoded whole."""

import base64
import gzip
import json
import random
import tracemalloc
from pathlib import Path

import pytest

from sofadb.http.body import inline as reading
from sofadb.http.body.jsonstream import JsonStream, Keys
from tests.awkward import awkward_text, awkward_value, spelled
from tests.http.couch import files_of, inline, leaf, push


async def cut(text: bytes, dice: random.Random):
    start = 0
    while start < len(text):
        yield text[start : (start := start + dice.choice([1, 2, 3, 10, 100, 1000]))]


async def test_the_scanner_finds_what_a_parser_finds():
    dice = random.Random(1)
    for _ in range(400):
        value = {awkward_text(dice): awkward_value(dice) for _ in range(5)}
        value["data"] = awkward_value(dice)
        text = spelled(value, dice)
        stream, passed, found = JsonStream(cut(text + b"!", dice)), bytearray(), {}
        assert await stream.peek(passed.extend) == b"{"
        async for key in stream.members(Keys("data", "_id"), passed.extend):
            start = len(passed)
            await stream.value(passed.extend)
            found[key] = json.loads(passed[start:])
        assert await stream.peek(passed.extend) == b"!"
        assert passed == text
        assert found == {key: value[key] for key in ("data", "_id") if key in value}


def attached(content: bytes, dice: random.Random) -> dict:
    packed = dice.random() < 0.3
    encode = dice.choice([base64.b64encode, base64.encodebytes])
    data = encode(gzip.compress(content) if packed else content).decode()
    return {"data": data, "content_type": "a/b", **({"encoding": "gzip"} if packed else {})}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32-be"])
async def test_documents_arrive_in_any_spelling(db, monkeypatch, encoding):
    dice = random.Random(encoding)
    as_utf8 = reading.as_utf8

    async def recut(chunks):
        async for chunk in chunks:
            async for piece in cut(chunk, dice):
                yield piece

    monkeypatch.setattr(reading, "as_utf8", lambda chunks: as_utf8(recut(chunks)))
    monkeypatch.setattr(reading, "_WHOLE_BYTES", 0)
    sent, docs = {}, []
    for doc_id in map(str, range(20)):
        data = {"data": awkward_value(dice), "docs": [{"_attachments": {"f": {"data": "QUJD"}}}]}
        names = ["data", f"f{awkward_text(dice)}"][: dice.randrange(3)]
        files = {name: dice.randbytes(dice.choice([0, 1, 2, 3, 500])) for name in names}
        stubs = {name: attached(content, dice) for name, content in files.items()}
        docs.append(leaf(doc_id, "ab", **data, **({"_attachments": stubs} if files else {})))
        sent[doc_id] = data, files
    bodies = [("POST", "_bulk_docs", {"docs": docs[5:], "new_edits": False}, {})]
    bodies += [("PUT", doc["_id"], doc, {"new_edits": False}) for doc in docs[:5]]
    for method, path, body, query in bodies:
        text = gzip.compress(spelled(body, dice).decode().encode(encoding))
        answer = await db.request(method, path, text, headers={"Content-Encoding": "gzip"}, **query)
        assert answer.status == 201, answer
    for doc_id, expected in sent.items():
        assert (await db.data(doc_id), await files_of(db, doc_id)) == expected
        assert await db.top(doc_id) == "2-b"


@pytest.fixture
async def small(start_server):
    return await start_server(max_request_bytes=5000, max_document_bytes=2000)


async def test_inline_attachments_are_no_part_of_the_request_size(small):
    db, files = await small.create_database("db"), {"f": random.Random(1).randbytes(100_000)}
    await db.write("put", inline(files))
    assert (await db.post("_bulk_docs", {"docs": [{"_id": "bulk", **inline(files)}]}))[0]["ok"]
    assert [await files_of(db, doc_id) for doc_id in ("put", "bulk")] == [files, files]


async def test_new_edits_are_all_checked_first_in_a_stream_too(small):
    db, fine = await small.create_database("db"), inline({"f": bytes(10_000)})
    for last, status in [({"_odd": 1}, 400), ({"_attachments": {"f": {"data": "QQ==QQ=="}}}, 400)]:
        answer = await db.post("_bulk_docs", {"docs": [fine, last]})
        assert (answer.status, answer["reason"][:7]) == (status, "docs[1]")
    answer = await db.post("_bulk_docs", {"docs": [{"v": "x" * 1000}] * 6})
    assert answer.error == (413, "too_large")
    text = json.dumps(fine).encode()
    for body in [b"[%b,]}", b"[%b {}]}", b"[%b]", b"[%b]} 1", b'[%b],"docs":[]}', b"[%b,1]}"]:
        assert (await db.post("_bulk_docs", b'{"docs":' + body % text)).status == 400, body
    assert await db.tops() == {}


async def test_a_replicated_batch_may_be_larger_than_a_request(small):
    db = await small.create_database("db")
    before = set(Path(small.data).glob("*"))
    await push(db, *(leaf(f"d{n}", "ab", v=f"{n}" * 900) for n in range(100)))
    assert len(await db.tops()) == 100
    assert await db.data("d42") == {"v": "42" * 900}
    assert set(Path(small.data).glob("*")) == before
    docs = [leaf(f"e{n}", "a", v="x" * 1900) for n in range(200)]
    assert (await db.post("_bulk_docs", {"docs": docs, "new_edits": False})).status == 413


async def test_inline_attachments_are_not_held_in_memory(db):
    doc = leaf("a", "a", **inline({"f": bytes(30 << 20)}))
    body = gzip.compress(json.dumps({"docs": [doc], "new_edits": False}).encode(), 1)
    tracemalloc.start()
    try:
        answer = await db.post("_bulk_docs", body, headers={"Content-Encoding": "gzip"})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (answer.body, (await db.get("a"))["_attachments"]["f"]["length"]) == ([], 30 << 20)
    assert peak < 8 << 20
