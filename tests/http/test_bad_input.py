"""Bad input gets a 4xx that names the cause, and odd encodings read like clean ones."""

import codecs
import gzip
import re

import pytest

TEXT = '{"name": "Žofie 🛋"}'
GZIP = {"Content-Encoding": "gzip"}


async def assert_refused(db, answer, error=None):
    assert answer.status == 400, answer
    assert answer["reason"] and answer["error"] == (error or answer["error"])
    assert (await db.get("_changes"))["results"] == []


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b'{"a": 1,}',
        b"{'a': 1}",
        b'{"a": 1} more',
        b'{"a": NaN}',
        b'{"a": -Infinity}',
        b'{"a": 1e999}',
        b'{"a": "\xff\xfe"}',
        b'{"a": "\\ud800"}',
        b'{"a": "\n"}',
        b"\xff\xfe{",
        b"[1]",
        b"null",
        b'"text"',
    ],
)
async def test_a_body_that_is_no_json_object(db, body):
    await assert_refused(db, await db.put("a", body), "bad_request")
    await assert_refused(db, await db.post("", body), "bad_request")
    await assert_refused(db, await db.post("_bulk_docs", b'{"docs": [%s, 1]}' % body))


@pytest.mark.parametrize("body", [b'{"key": [1, 2, oops]}', b'{"key": [1, 2, NaN]}'])
async def test_malformed_json_is_placed(db, body):
    assert re.search(r"\b1[56]\b", (await db.put("a", body))["reason"])


async def test_a_bad_document_in_a_bulk_write_is_placed(db):
    answer = await db.post("_bulk_docs", {"docs": [{}] * 7 + [{"_odd": 1}]})
    assert "7" in answer["reason"] and "_odd" in answer["reason"]


@pytest.mark.parametrize("rev", ["junk", "1", "1-", "-a", "x-a", "-1-a", "²-a", "9" * 5000 + "-a"])
async def test_bad_revision(db, rev):
    await assert_refused(db, await db.put("a", {"_rev": rev}), "bad_request")
    await assert_refused(db, await db.put("a", {}, rev=rev), "bad_request")
    await assert_refused(db, await db.get("a", rev=rev), "bad_request")


@pytest.mark.parametrize(
    "field", [{"_rev": 1}, {"_rev": ["1-a"]}, {"_deleted": "yes"}, {"_odd": 1}, {"_": 1}], ids=str
)
async def test_bad_underscore_field(db, field):
    answer = await db.put("a", field)
    await assert_refused(db, answer)
    assert next(iter(field)).strip("_") in answer["reason"]


async def test_unknown_underscore_field_is_a_validation_error(db):
    await assert_refused(db, await db.put("a", {"_odd": 1}), "doc_validation")


@pytest.mark.parametrize("doc_id", [5, "", ["a"], "_odd", "_design/", "_local/"], ids=repr)
async def test_illegal_id_in_the_body(db, doc_id):
    await assert_refused(db, await db.post("", {"_id": doc_id}), "illegal_docid")


async def test_illegal_id_in_the_path(db):
    await assert_refused(db, await db.put("_odd", {}), "illegal_docid")
    await assert_refused(db, await db.put("%FF", {}))


@pytest.mark.parametrize(
    ("method", "path", "name", "value"),
    [
        ("PUT", "db/a", "merge", "perhaps"),
        ("PUT", "db/a", "on_conflict", "shrug"),
        ("PUT", "db/a", "keep_conflicts", "2"),
        ("GET", "db/a/_history", "limit", "-1"),
        ("GET", "db/a/_history", "diff", "x"),
        ("GET", "db/_conflicts", "limit", "x"),
        ("GET", "db/_all_docs", "startkey", "unquoted"),
        ("GET", "db/_all_docs", "keys", "{}"),
        ("GET", "db/_all_docs", "limit", "1.5"),
        ("GET", "db/_changes", "feed", "spoon"),
        ("GET", "db/_changes", "since", "-1"),
        ("GET", "db/_changes", "limit", "x"),
        ("GET", "db/_changes", "heartbeat", "x"),
        ("GET", "db/_changes", "timeout", "-5"),
        ("GET", "_uuids", "count", "x"),
        ("GET", "_uuids", "count", "1000000000"),
    ],
)
async def test_a_bad_parameter_is_named(server, db, method, path, name, value):
    answer = await server.request(method, path, {} if method == "PUT" else None, **{name: value})
    await assert_refused(db, answer)
    assert name in answer["reason"]


@pytest.mark.parametrize("value", ["9" * 30, "9" * 5000, "²", "", "null", "[{}]", '"\\ud800"'])
async def test_odd_parameters_are_never_a_server_error(db, value):
    await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2})
    for path, names in {
        "_all_docs": ["limit", "skip", "key", "keys", "startkey", "endkey"],
        "_conflicts": ["limit", "skip", "startkey"],
        "_changes": ["since", "limit", "heartbeat", "timeout", "doc_ids"],
        "a/_history": ["limit", "bookmark"],
    }.items():
        for name in names:
            assert (await db.get(path, **{name: value})).status in (200, 400), (path, name)


@pytest.mark.parametrize(
    "body",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
    ],
    ids=["UTF-8 BOM", "UTF-16LE BOM", "UTF-16BE BOM", "UTF-16LE", "UTF-16BE"],
)
async def test_encodings(db, body):
    assert (await db.put("plain", body)).status == 201
    assert (await db.put("zipped", gzip.compress(body), headers=GZIP)).status == 201
    assert await db.data("plain") == await db.data("zipped") == {"name": "Žofie 🛋"}


async def test_every_route_reads_encoded_bodies(db):
    def encoded(text):
        return gzip.compress(text.encode("utf-16"))

    await db.post("_bulk_docs", encoded('{"docs": [{"_id": "a"}]}'), headers=GZIP)
    await db.patch("a", encoded(TEXT), headers=GZIP)
    options = encoded('{"keys": ["a"], "include_docs": true}')
    [row] = (await db.post("_all_docs", options, headers=GZIP))["rows"]
    assert row["doc"]["name"] == "Žofie 🛋"


@pytest.mark.parametrize(
    "body", [b"not gzip at all", gzip.compress(TEXT.encode())[:-12]], ids=["junk", "cut short"]
)
async def test_broken_gzip(db, body):
    await assert_refused(db, await db.put("a", body, headers=GZIP))


async def test_put_takes_json_under_curls_default_content_type(db):
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    assert (await db.put("a", {"v": 1}, headers=headers)).status == 201
