"""Documents with their attachments as MIME parts."""

import gzip
import json
import random

import pytest

from tests.http.couch import RELATED, attach, files_of, inline, raw, related, split

ACCEPT = {"Accept": "multipart/related"}


def following(*names):
    return {"v": 1, "_attachments": {name: {"follows": True} for name in names}}


async def test_parts_are_matched_by_filename_or_else_in_order(db):
    named = 'Content-Disposition: attachment; filename="c"\r\n'
    body = related(following("a", "b", "c"), (named, b"3"), ("", b"1"), ("", b""))
    assert (await db.put("doc", body, headers=RELATED)).status == 201
    assert await files_of(db, "doc") == {"a": b"1", "b": b"", "c": b"3"}


async def test_a_gzip_part_is_stored_decoded(db):
    text = b"line\r\n" * 200_000
    body = related(following("f"), ("Content-Encoding: gzip\r\n", gzip.compress(text)))
    assert (await db.put("doc", body, headers=RELATED)).status == 201
    assert (await raw(db, "doc/f")).body == text


async def test_a_gzip_part_counts_at_its_decoded_size(start_server):
    db = await (await start_server(max_attachment_bytes=100_000)).create_database("db")
    body = related(following("f"), ("Content-Encoding: gzip\r\n", gzip.compress(bytes(10**6))))
    assert (await db.put("doc", body, headers=RELATED)).error == (413, "attachment_too_large")


async def test_what_one_database_sends_another_takes(server, db):
    files = {
        "/plain": b"slash",
        "plain": b"\r\n--\r\n",
        "empty": b"",
        'q"\\': b"quote",
        "x\r\ny": b"line",
        "x%0D%0Ay": b"percent",
        "é/☃; a=b": b"snow",
        "large": random.Random(0).randbytes(300_000),
    }
    await db.write("doc", inline(files))
    sent = await raw(db, "doc", attachments=True, revs=True, headers=ACCEPT)
    kind = sent.headers["Content-Type"]
    assert [body for _, body in split(kind, sent.body)[1:]] == list(files.values())
    other = await server.create_database("other")
    taken = await other.put("doc", sent.body, headers={"Content-Type": kind}, new_edits=False)
    assert taken.status == 201, taken
    assert await files_of(other, "doc") == files


async def test_atts_since_leaves_parts_out(db):
    first = await attach(db, "doc/old", b"old")
    await attach(db, "doc/new", b"new", first)
    sent = await raw(db, "doc", atts_since=[first], headers=ACCEPT)
    (_, doc), (_, content) = split(sent.headers["Content-Type"], sent.body)
    stubs = json.loads(doc)["_attachments"]
    assert (stubs["old"]["stub"], stubs["new"]["follows"], content) == (True, True, b"new")


WHOLE = related(following("f"), ("Content-Length: 4\r\n", b"data"))
MALFORMED = {
    "empty": b"",
    "no boundary": b"junk",
    "no parts": b"--cut--",
    "not JSON": b"--cut\r\n\r\n{\r\n--cut--",
    "part missing": related(following("f")),
    "part too many": related(following(), ("", b"data")),
    "bad header": related(following("f"), ("junk\r\n", b"data")),
    "long header": related(following("f"), (f"A: {'a' * 600_000}\r\n", b"data")),
    "bad gzip": related(following("f"), ("Content-Encoding: gzip\r\n", b"data")),
    "cut in a part": related(following("f"), ("", b"data"))[:-11],
    **{
        f"length {length}": related(following("f"), (f"Content-Length: {length}\r\n", b"data"))
        for length in ("2", "99", "-1", "x")
    },
}


@pytest.mark.parametrize("name", MALFORMED)
async def test_a_malformed_body_is_refused(db, name):
    assert (await db.put("doc", MALFORMED[name], headers=RELATED)).error == (400, "bad_request")
    assert not await db.has("doc")


async def test_a_truncated_body_stores_nothing(db):
    for length in range(len(WHOLE) - len(b"--")):
        assert (await db.put("doc", WHOLE[:length], headers=RELATED)).status == 400, length
    assert (await db.put("doc", WHOLE, headers={"Content-Type": "multipart/related"})).status == 400
    assert not await db.has("doc")


async def test_an_attachment_may_itself_be_multipart(db):
    content = b"--x\r\n\r\nsaved page\r\n--x--"
    head = "Content-Type: multipart/related; boundary=x\r\n"
    answer = await db.put("doc", related(following("f"), (head, content)), headers=RELATED)
    assert answer.status == 201, answer
    assert await files_of(db, "doc") == {"f": content}
