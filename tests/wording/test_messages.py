"""Bad input at every route and at the commands: no answer quotes a library."""

import asyncio
import json
import re
import time
from pathlib import Path
from random import Random

import jwt
import pytest
from yarl import URL

from sofadb.cli.main import main
from sofadb.http.routes import ROUTES
from tests.fuzz.scene import DESIGN, PATCH, POLICY, USER, Scene
from tests.http.client import JSON_PATCH, MERGE_PATCH
from tests.wording.libraries import assert_own_words

NOT_JSON = [
    b"",
    b"{",
    b'{"a": 1,}',
    b"{'a': 1}",
    b'["\\ud800"]',
    b'["\xff"]',
    b"\xff\xfe{",
    b"1e999",
]
ENCODED = [{"Content-Encoding": "gzip"}, {"Content-Type": "multipart/related; boundary=cut"}]


def misshapen(value, depth=4):
    """`value` with one thing wrong, in every place: a type, a missing field or an unknown one."""
    yield from (other for other in (-1.5, "?", [None]) if other != value)
    if isinstance(value, dict) and depth:
        yield value | {"odd": 1}
        for key, member in value.items():
            yield {k: v for k, v in value.items() if k != key}
            yield from (value | {key: each} for each in misshapen(member, depth - 1))
    elif isinstance(value, list) and value and depth:
        yield from ([each, *value[1:]] for each in misshapen(value[0], depth - 1))


async def refusals(server, method, path, bodies, headers=None) -> int:
    count = 0
    for body in bodies:
        async with server.open(method, path, body, headers=headers) as response:
            assert_own_words(text := await response.text(errors="replace"))
            assert response.status < 500, (method, path, body, text)
            count += response.status >= 400
    return count


@pytest.mark.parametrize("kind", ["merging", "classic"])
async def test_no_route_quotes_a_library(start_server, kind):
    server = await start_server(password_iterations=1)
    scene, count = await Scene.set(server, queries=True), 0
    if kind == "classic":
        await server.put("classic", kind=kind)
        await server.put("classic/_design/app", DESIGN)
    for route in ROUTES:
        if route.method not in ("PUT", "POST", "PATCH") or (
            kind == "classic" and "{db}" not in route.path
        ):
            continue
        parts = {"db": "db" if kind == "merging" else kind, "node": "_local"}
        parts["id"] = "_design/app" if "/_view/" in route.path else "a"
        path = "/".join(
            parts.get(each[1:-1], "a") if each.startswith("{") else each
            for each in route.path[1:].split("/")
        )
        body = scene.body(route.path.rpartition("/")[2], Random(0))
        headers = MERGE_PATCH if route.method == "PATCH" else None
        bodies = [*NOT_JSON, *misshapen(body, 3 if kind == "merging" else 1)]
        count += await refusals(server, route.method, path, bodies, headers)
        for headers in ENCODED:
            count += await refusals(server, route.method, path, [b"neither"], headers)
        # What a wrong shape has locked or changed must not keep the next route from its body.
        await server.put(f"{parts['db']}/_security", {})
    assert count > 300


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("PUT", "db/_design/merge", POLICY | {"schema": {"type": "object", "required": ["n"]}}),
        ("PUT", "db/_design/app", DESIGN | {"options": {"local_seq": True}}),
        ("PUT", "_users/org.couchdb.user:ann", USER),
        ("PUT", "db/b?new_edits=false", {"_revisions": {"start": 1, "ids": ["a"]}}),
        ("PUT", "db/b", {"_attachments": {"f": {"data": "aGk=", "content_type": "a/b"}}}),
        ("POST", "_replicate", {"source": "db", "target": "b", "doc_ids": ["a"], "history": "top"}),
        *(("PATCH", "db/a", [operation]) for operation in PATCH),
    ],
)
async def test_no_special_body_quotes_a_library(start_server, method, path, body):
    server = await start_server(password_iterations=1)
    await Scene.set(server)
    await server.put("_users")
    headers = JSON_PATCH if method == "PATCH" else None
    count = 0
    for each in misshapen(body):
        if await refusals(server, method, path, [each], headers):
            count += 1
        elif method == "PUT" and "new_edits" not in path:
            # Otherwise the rest would be refused as conflicts, whatever their shape.
            await server.delete(path, rev=(await server.get(path))["_rev"])
    assert count > 5


@pytest.mark.parametrize(
    ("operation", "status", "expected"),
    [
        ({"op": "repalce", "path": "/n"}, 400, 'did you mean "replace"?'),
        ({"op": "add", "path": "/n"}, 400, 'add needs "value"'),
        ({"op": "remove", "path": "n"}, 400, "path must be a JSON Pointer"),
        ({"op": "copy", "path": "/m", "from": 1}, 400, "from must be a JSON Pointer"),
        ({"op": "remove", "path": "/m"}, 409, "(remove /m) failed: the document has no such place"),
        ({"op": "move", "path": "/k", "from": "/m"}, 409, "has nothing at /m"),
        ({"op": "test", "path": "/n", "value": 2}, 409, "does not have that value"),
    ],
)
async def test_a_patch_that_fails_says_why(db, operation, status, expected):
    await db.write("a", {"n": 1})
    answer = await db.patch("a", [operation])
    assert answer.status == status and expected in answer["reason"], answer


async def test_a_misspelt_option_of_a_query_gets_a_hint_or_couchdbs_words(server, db):
    body = {"selector": {}, "limt": 1}
    assert (await db.post("_find", body))["reason"].endswith('did you mean "limit"?')
    await server.put("classic", kind="classic")
    answer = await server.post("classic/_find", body)
    assert answer.body == {"error": "invalid_key", "reason": "Invalid key limt for this request."}


@pytest.mark.parametrize(
    ("claims", "key", "algorithm", "expected"),
    [
        ({}, "o", "HS256", "jwt_key"),
        ({}, "k", "HS512", "sign it with HS256"),
        ({"exp": 1}, "k", "HS256", "expired"),
        ({"exp": None}, "k", "HS256", "needs the claim exp"),
        ({"aud": "other"}, "k", "HS256", "jwt_audience"),
        ({"nbf": 2**40}, "k", "HS256", "clock"),
        ({"sub": 1}, "k", "HS256", "as text"),
    ],
)
async def test_a_bad_token_says_what_to_mend(start_server, claims, key, algorithm, expected):
    server = await start_server(jwt_key="k" * 64, admin="root:secret", password_iterations=1)
    token = jwt.encode({"sub": "ann", "exp": time.time() + 600} | claims, key * 64, algorithm)
    answer = await server.get("_session", headers={"Authorization": f"Bearer {token}"})
    assert answer.status == 401 and expected in answer["reason"], answer


@pytest.mark.parametrize(
    ("sent", "expected"),
    [(b"GET /a b c\r\n\r\n", "not valid HTTP"), (b"GET /" + b"a" * 66_000, "too long")],
    ids=["broken", "long"],
)
async def test_what_is_not_http_is_refused_in_json(server, sent, expected):
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(server.url).port)
    writer.write(sent)
    head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    writer.close()
    assert b" 400 " in head and b"application/json" in head
    assert json.loads(body)["error"] == "bad_request" and expected in json.loads(body)["reason"]


FILE = {"_attachments": {"f": {"data": "AAAA" * 700}}}
COPIES = [{"op": "copy", "from": "/text", "path": "/twin"}] * 9


@pytest.mark.parametrize(
    ("setting", "limit", "method", "path", "body"),
    [
        ("max_attachment_bytes", 2000, "PUT", "db/b/f", bytes(2001)),
        ("max_attachment_bytes", 2000, "POST", "db/_blob", bytes(2001)),
        ("max_attachment_bytes", 2000, "PUT", "db/b", FILE),
        ("max_request_bytes", 2000, "POST", "db/_find", {"selector": {"a": "x" * 2000}}),
        ("max_document_bytes", 2000, "PUT", "db/b", {"a": "x" * 2000}),
        ("max_document_bytes", 2000, "PATCH", "db/a", COPIES),
        ("max_json_values", 2000, "POST", "db/_all_docs", {"keys": ["a"] * 2001}),
        ("max_depth", 2, "PUT", "db/b", {"a": [[[]]]}),
        (None, 16384, "POST", "_session", {"name": "x" * 20_000}),
    ],
    ids=lambda each: each if type(each) is str else "",
)
async def test_a_limit_is_named_by_its_setting(start_server, setting, limit, method, path, body):
    server = await start_server(**{setting: limit} if setting else {})
    await (await server.create_database("db")).write("a", {"text": "x" * 500})
    headers = JSON_PATCH if method == "PATCH" else None
    reason = (await server.request(method, path, body, headers=headers))["reason"]
    assert re.findall(r"max_\w+", reason) == ([setting] if setting else [])
    assert f" {limit} " in reason


@pytest.fixture
def failure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.json").write_text("{}")

    def run(*arguments: str) -> str:
        assert main(arguments) == 2
        assert_own_words(message := capsys.readouterr().err)
        return message

    return run


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("p.toml", "mode = off", "p.toml is not valid TOML at line 1, column 8"),
        ("p.toml", "on_conflicts = 'keep'", 'did you mean "on_conflict"?'),
        ("p.toml", "priority = 'hq'", "priority must be a list, not text"),
        ("p.toml", "schema.const = 2020-01-01", "a date or a time"),
        ("p.toml", "schema.const = nan", "quote it"),
        ("p.toml", "scripts = ['.']", "it is a folder"),
        ("p.json", '{\n "mode": "off",\n}', "line 3, column 1: remove the comma"),
        ("p.json", '{"sharing": {"writers": "/a"}}', "sharing.writers must be a list"),
    ],
)
def test_a_bad_policy_file_is_explained(failure, name, text, expected):
    Path(name).write_text(text)
    assert expected in failure("merge", *["a.json"] * 3, "--policy", name)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("port = '1'", "port must be a whole number from 0 to 65535, not text"),
        ("stall_seconds = 0", "a number that is above 0 and at most 1000000000"),
        ("node = 2020-01-01", "not a date"),
        ("default_kind = 'clasic'", 'did you mean "classic"?'),
        ("cors_origins = ['https://a.example/']", "cors_origins[0] must be * or an origin"),
        ("admins.root = 1", "admins.root must be text"),
        ("tls_cert = 'gone.pem'", "does not exist"),
        ("tls_cert = 'a.json'", "both in PEM"),
        ("data = 'a.json/data'", "a file is where a folder should be"),
    ],
)
def test_a_bad_settings_file_is_explained(failure, text, expected):
    Path("s.toml").write_text(text)
    assert expected in failure("serve", "--config", "s.toml", "--port", "0")


def test_a_bad_proxy_is_explained(failure, monkeypatch):
    monkeypatch.setenv("SOFADB_ADMIN", "root:secret")
    monkeypatch.setenv("SOFADB_TRUSTED_PROXIES", "proxy")
    assert "'proxy' must be an address" in failure("serve", "--port", "0")


def test_a_bad_flag_is_not_blamed_for_being_text(failure):
    assert failure("serve", "--port", "x").endswith("a whole number from 0 to 65535\n")


@pytest.mark.parametrize(
    "arguments",
    [
        ["serve", "--config", "gone"],
        ["merge", "gone", "a.json", "a.json"],
        ["import", "db", "gone", "--data", "data"],
        ["restore", "gone", "--data", "data"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_missing_file_is_explained(failure, arguments):
    assert "does not exist: check the path" in failure(*arguments)
