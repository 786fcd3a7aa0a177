"""Attachments inline and one at a time, and how they merge."""

import random
from urllib.parse import quote

import pytest

from tests.http.client import JSON_PATCH
from tests.http.couch import attach, digest_of, files_of, inline, leaf, push, raw

PNG = b"\x00\x01\x02\xff"
HEAD = {"content_type": "image/png", "revpos": 1, "digest": "md5-BBbauBmIczOvgx+MdlrCrg=="}
STUB = HEAD | {"length": 4, "stub": True}
LARGE = random.Random(0).randbytes(2_500_001)


async def test_inline_data_is_read_back_as_a_stub_or_as_data(db):
    await db.write("a", inline({"f": PNG}))
    assert (await db.get("a"))["_attachments"] == {"f": STUB}
    options = {"attachments": True, "include_docs": True}
    docs = [
        (await db.get("a", attachments=True)).body,
        (await db.get("a", attachments=True, open_revs="all"))[0]["ok"],
        (await db.get("_all_docs", **options))["rows"][0]["doc"],
        (await db.get("_changes", **options))["results"][0]["doc"],
        (await db.get("_changes", feed="longpoll", **options))["results"][0]["doc"],
        (await db.post("_bulk_get", {"docs": [{"id": "a"}]}, **options))["results"][0]["docs"][0][
            "ok"
        ],
    ]
    assert [doc["_attachments"] for doc in docs] == [{"f": HEAD | {"data": "AAEC/w=="}}] * 6


@pytest.mark.parametrize("size", [0, 1, 32 << 10, (32 << 10) + 1, len(LARGE)])
async def test_bytes_come_back_as_they_went(db, size):
    content = LARGE[:size]
    await attach(db, "a/f", content)
    await db.write("b", inline({"f": content}))
    for doc_id in "ab":
        assert (await raw(db, f"{doc_id}/f")).body == content
        assert await files_of(db, doc_id) == {"f": content}
        assert (await db.get(doc_id))["_attachments"]["f"]["digest"] == digest_of(content)
    head = await raw(db, "a/f", "HEAD")
    assert (head.headers["Content-Length"], head.body) == (str(size), b"")


async def test_a_stub_keeps_an_attachment_and_leaving_it_out_removes_it(db):
    first = await db.write("a", inline({"f": PNG}))
    second = await db.write("a", {"v": 1, "_attachments": {"f": {"stub": True}}}, first)
    assert (await db.get("a"))["_attachments"] == {"f": STUB}
    unknown = await db.put("a", {"_attachments": {"other": {"stub": True}}}, rev=second)
    assert unknown.error == (412, "missing_stub")
    await db.write("a", {"v": 2}, second)
    assert (await db.get("a/f")).error == (404, "not_found")
    assert (await raw(db, "a/f", rev=first)).body == PNG


async def test_atts_since_leaves_out_what_the_peer_has(db):
    first = await db.write("a", inline({"f": PNG}))
    await attach(db, "a/g", b"new", first)
    attachments = (await db.get("a", atts_since=[first]))["_attachments"]
    assert (attachments["f"], attachments["g"]["data"]) == (STUB, "bmV3")
    assert await files_of(db, "a", atts_since=["1-unknown"]) == {"f": PNG, "g": b"new"}


async def test_standalone_writes_keep_the_data(db):
    rev = await attach(db, "a/f", PNG, await db.write("a", {"v": 1}))
    assert (await db.put("a/g", PNG)).error == (409, "conflict")
    assert (await db.delete("a/g", rev=rev)).error == (404, "not_found")
    assert (await db.delete("a/f")).error == (409, "conflict")
    gone = await db.delete("a/f", rev=rev)
    assert (await db.get("a")).body == {"_id": "a", "_rev": gone["rev"], "v": 1}


async def test_patch_copy_and_restore_carry_attachments(db):
    await attach(db, "a/f", PNG)
    rev = await db.edit("a", v=1)
    await db.request("COPY", "a", headers={"Destination": "b"})
    await db.remove("a", rev)
    assert (await db.get("a/f")).status == 404
    await db.post("a/_restore", {"rev": rev})
    assert await files_of(db, "a") == await files_of(db, "b") == {"f": PNG}


@pytest.mark.parametrize("name", ["a/b/c.txt", "a b+c%20?#", "é☃", 'q"\\', "x\r\ny: z", "../../up"])
@pytest.mark.parametrize("doc_id", ["a", "_design/app"])
async def test_odd_names(db, doc_id, name):
    path = f"{doc_id}/{quote(name, safe='')}"
    await attach(db, path, PNG)
    assert await files_of(db, doc_id) == {name: PNG}
    assert (await raw(db, path)).body == PNG


async def test_a_slash_in_a_name_need_not_be_encoded(db):
    await attach(db, "a/css/site.css", PNG)
    assert await files_of(db, "a") == {"css/site.css": PNG}


async def test_ranges(db):
    size = len(LARGE)
    await attach(db, "a/f", LARGE)
    for text, start, stop in [
        ("0-0", 0, 1),
        ("1000-2200000", 1000, 2_200_001),
        ("2500000-", size - 1, size),
        ("-7", size - 7, size),
        ("-9999999", 0, size),
        ("5-9999999", 5, size),
    ]:
        answer = await raw(db, "a/f", headers={"Range": f"bytes={text}"})
        assert answer.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{size}"
        assert (answer.status, answer.body) == (206, LARGE[start:stop])
    for text in (f"{size}-", "-0"):
        answer = await raw(db, "a/f", headers={"Range": f"bytes={text}"})
        assert (answer.status, answer.headers["Content-Range"]) == (416, f"bytes */{size}")


async def test_conditional_requests_and_ranges_that_are_ignored(db):
    await attach(db, "a/f", PNG)
    tag = (await raw(db, "a/f")).headers["ETag"]
    assert (await raw(db, "a/f", headers={"If-None-Match": tag})).status == 304
    assert (await raw(db, "a/f", headers={"Range": "bytes=1-2", "If-Range": tag})).body == PNG[1:3]
    for headers in [
        *({"Range": text} for text in ("bytes=0-1,3-3", "lines=1-2", "bytes=-", "junk")),
        {"Range": "bytes=1-2", "If-Range": '"other"'},
    ]:
        answer = await raw(db, "a/f", headers=headers)
        assert (answer.status, answer.body) == (200, PNG)


@pytest.mark.parametrize("kind", ["text/html", "image/svg+xml", "text/html\r\nSet-Cookie: a=b"])
async def test_a_stored_page_is_inert(db, kind):
    await db.write("a", inline({"page": b"<script>alert(1)</script>"}, kind))
    for headers in ({}, {"Range": "bytes=0-"}):
        answer = await raw(db, "a/page", headers=headers)
        assert answer.headers["Content-Security-Policy"] == "sandbox"
        assert answer.headers["X-Content-Type-Options"] == "nosniff"
        assert "Set-Cookie" not in answer.headers


async def test_attachments_merge_by_name(db):
    base = await db.write("a", inline({"kept": b"0", "changed": b"0", "removed": b"0"}))
    await attach(db, "a/changed", b"1", base)
    await attach(db, "a/added", b"2", base)
    await attach(db, "a/added", b"2", base)
    assert (await db.delete("a/removed", rev=base)).outcome == (200, "merged")
    assert await files_of(db, "a") == {"kept": b"0", "changed": b"1", "added": b"2"}
    assert await db.entries("a") == []


async def test_pushed_branches_merge_their_attachments(db):
    await push(db, leaf("a", "a", **inline({"f": b"0"})))
    await push(db, leaf("a", "ab", **inline({"f": b"1"})))
    stub = {"f": {"stub": True, "digest": digest_of(b"CouchDB's compressed copy")}}
    await push(db, leaf("a", "ac", _attachments=stub | inline({"g": b"2"})["_attachments"]))
    assert await files_of(db, "a") == {"f": b"1", "g": b"2"}


async def test_a_losing_attachment_can_be_read_and_chosen(db):
    base = await attach(db, "a/f", b"base")
    await attach(db, "a/f", b"older", base)
    await attach(db, "a/f", b"newer", base)
    [loser] = (await db.get("a", conflicts=True))["_conflicts"]
    assert (await raw(db, "a/f")).body == b"newer"
    assert (await raw(db, "a/f", rev=loser)).body == b"older"
    listed = await db.get("a/_conflicts")
    [entry] = listed["conflicts"]
    choice = {"rev": listed["rev"], "resolve": [entry["rev"]], "data": entry["doc"]}
    assert (await db.post("a/_resolve", choice)).status == 201
    assert await files_of(db, "a") == {"f": b"older"}


async def test_malformed_attachments_are_refused(db):
    for attachments in [
        [1],
        "text",
        {"": {"data": ""}},
        {"_x": {"data": "AA=="}},
        *({"x": each} for each in (None, 1, {}, {"follows": True}, {"data": 1}, {"data": "!"})),
        *({"x": {"data": text}} for text in ("A", "é", "AA==AA==")),
        {"x": {"data": "", "content_type": 1}},
        {"x": {"data": "AA==", "encoding": "gzip"}},
        {"x": {"data": "AA==", "encoding": "zip"}},
    ]:
        assert (await db.put("a", {"_attachments": attachments})).status == 400, attachments
    assert (await db.put("a/_x", PNG)).status == 400
    assert await db.tops() == {}


async def test_a_patch_cannot_break_a_stub(db):
    await attach(db, "a/f", PNG)
    for path, value in [
        ("", 5),
        ("/f", {"data": "AA=="}),
        ("/f/digest", digest_of(b"never stored")),
        ("/f/length", 99),
    ]:
        patch = [{"op": "add", "path": f"/_attachments{path}", "value": value}]
        answer = await db.request("PATCH", "a", patch, headers=JSON_PATCH)
        assert answer.status < 500
        assert (await db.get("a"))["_attachments"] == {"f": STUB}, path


async def test_the_size_limit(start_server):
    db = await (await start_server(max_attachment_bytes=4)).create_database("db")
    await attach(db, "a/f", PNG)
    assert (await db.put("b/f", b"12345")).status == 413
    assert (await db.put("b", inline({"f": b"12345"}))).error == (413, "attachment_too_large")
    assert not await db.has("b")
