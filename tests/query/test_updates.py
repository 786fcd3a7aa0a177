"""Update handlers."""

import asyncio
import json

import pytest

UPDATES = {
    "count": """function (doc, req) {
        doc = doc || {_id: req.id || req.uuid, n: 0};
        if (doc.n >= (req.query.most || 99)) return [null, {json: "full"}];
        doc.n++;
        return [doc, {json: doc.n}];
    }""",
    "echo": "function (doc, req) { return [null, {json: req}] }",
    "obey": "function (doc, req) { return JSON.parse(req.body) }",
    "throw": "function (doc, req) { throw JSON.parse(req.body) }",
}
AT = "_design/d/_update/"


@pytest.fixture
async def db(db):
    await db.write("_design/d", {"updates": UPDATES})
    return db


async def test_a_handler_creates_and_edits(db):
    answer = await db.put(AT + "count/a/%C3%A9", {})
    assert (answer.status, answer.body, answer.headers["X-Couch-Id"]) == (201, 1, "a%2F%C3%A9")
    assert answer.headers["X-Couch-Update-NewRev"] == await db.top("a%2F%C3%A9")
    assert (await db.put(AT + "count/a%2F%C3%A9", {})).body == 2
    fresh = await db.post(AT + "count", {})
    assert await db.data(fresh.headers["X-Couch-Id"]) == {"n": 1}
    assert (await db.get(AT + "count/a")).status == 405
    assert (await db.post(AT + "none", {})).status == 404


async def test_calls_at_once_each_see_the_one_before(db):
    answers = await asyncio.gather(*(db.put(AT + "count/a", {}, most=6) for _ in range(9)))
    assert sorted(str(each.body) for each in answers) == [*"123456", "full", "full", "full"]
    assert await db.data("a") == {"n": 6}


async def test_the_request_object_has_no_credentials(db):
    headers = {"Content-Type": "application/x-www-form-urlencoded", "Cookie": "a=b", "x-my": "1"}
    answer = await db.post(AT + "echo/a", b"f=%C3%A9+x", headers=headers, key=[1], other=[1])
    expected = {"id": "a", "method": "POST", "body": "f=%C3%A9+x", "form": {"f": "é x"}}
    assert answer.body == answer.body | expected | {"query": {"key": [1], "other": "[1]"}}
    assert answer["headers"]["X-My"] == "1" and "a=b" not in json.dumps(answer.body)
    assert answer["info"]["db_name"] == answer["userCtx"]["db"] == "db"


async def test_a_page_is_sandboxed_and_its_headers_stay_text(db):
    headers = {"X-A": "é\r\nX-B: 1", "Content-Length": 1, "Content-Security-Policy": "img-src *"}
    reply = {"code": 202, "body": "<p>é", "headers": headers}
    async with db.open("POST", AT + "obey", [None, reply]) as response:
        assert (response.status, await response.text()) == (202, "<p>é")
        assert response.headers["X-A"] == "é%0D%0AX-B: 1"
        assert response.headers.getall("Content-Security-Policy") == ["img-src *", "sandbox"]
    async with db.open("POST", AT + "obey", [None, {"base64": "/wA="}]) as response:
        assert await response.read() == b"\xff\0"


async def test_a_failure_writes_nothing(db):
    rule = "doc => { if (doc.bad) throw {forbidden: 'bad'} }"
    await db.write("_design/rule", {"validate_doc_update": rule})
    for name, body, error in (
        ("obey", [{"_id": "a"}], (400, "function_failed")),
        ("obey", [{"_id": "a"}, {"headers": {"a b": ""}}], (400, "function_failed")),
        ("obey", [{"_id": "a"}, {"code": 101}], (400, "function_failed")),
        ("obey", [{"_id": "a", "bad": 1}, ""], (403, "forbidden")),
        ("obey", [{}, ""], (400, "illegal_docid")),
        ("throw", {"error": "forbidden", "reason": "no"}, (403, "forbidden")),
        ("throw", ["error", "not_found", "no"], (404, "not_found")),
        ("throw", "no", (400, "function_failed")),
    ):
        assert (await db.post(f"{AT}{name}/a", body)).error == error, body
    assert not await db.has("a")
