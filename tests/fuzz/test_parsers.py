"""The parsers that we wrote: each gives a value or one of our errors, whatever it is fed."""

import asyncio
import gzip
import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sofadb import jsontext, settings
from sofadb.access.tokens import read_cookie
from sofadb.database.system import jobs
from sofadb.database.system.passwords import PasswordHash
from sofadb.database.system.users import parse_user
from sofadb.database.writing import patches
from sofadb.errors import SofaError
from sofadb.history.policy import parse_policy
from sofadb.http.router import Router
from sofadb.http.routes import ROUTES
from sofadb.merge.clash import to_path, to_pointer
from sofadb.wire import job
from sofadb.wire.document import Limits, parse_flat
from sofadb.wire.encodings import inflate
from tests.fuzz.damage import DICE, JSON, TEXT, Damage, examples
from tests.fuzz.scene import DATA, FILE, PATCH, POLICY, USER

ROUTER = Router(ROUTES)
# Only parsed, never run.
END = {"url": "http://a:b@127.0.0.1/db", "auth": {"basic": {"username": "a", "password": "b"}}}
JOB = {"source": END | {"headers": {"Cookie": "c"}}, "target": END["url"], "doc_ids": ["a"]}
HASH = {"derived_key": "ab" * 32, "salt": "s", "iterations": 1}


def fresh() -> dict:
    return json.loads(json.dumps(DATA))


def store_job(text: bytes) -> job.JobSpec:
    body, secrets = jobs.separate(parse_flat(text, Limits()).body)
    return jobs.with_secrets(body, secrets)


OF_JSON = {
    "json": (DATA, lambda text: jsontext.parse(jsontext.to_utf8(text, "it"), "it")),
    "document": (
        DATA | {"_id": "a", "_attachments": FILE, "_revisions": {"start": 2, "ids": ["b", "a"]}},
        lambda text: parse_flat(text, Limits()),
    ),
    "json patch": (PATCH, lambda text: patches.json_patch(fresh(), text, Limits())),
    "merge patch": (DATA, lambda text: patches.merge_patch(fresh(), text)),
    "policy": (
        POLICY | {"schema": {"properties": {"n": {"type": "integer", "multipleOf": 1}}}},
        lambda text: parse_policy(text).violation(DATA) or "valid",
    ),
    "job": (JOB, store_job),
    "user": (
        {key: USER[key] for key in ("name", "type", "roles")} | HASH,
        lambda text: parse_user("org.couchdb.user:ann", text),
    ),
}
OF_TEXT = {
    "path": ("/db/_design/a%2Fb/c/d", lambda text: ROUTER.find("GET", text)),
    "cookie": ("YW5uOjE6eA", read_cookie),
    "password hash": (f"-pbkdf2:sha256-{'ab' * 32},salt,10", PasswordHash.parse),
    "number setting": ("5984", lambda text: settings.load({"port": text}, {}, None)),
    "list setting": ("*,*", lambda text: settings.load({}, {"SOFADB_CORS_ORIGINS": text}, None)),
}


@pytest.mark.parametrize("name", OF_JSON)
@examples(60)
@given(DICE, JSON)
def test_a_parser_of_json(name, dice, junk):
    (sample, parse), damage = OF_JSON[name], Damage(dice, junk)
    assert parse(json.dumps(sample).encode())
    for text in (damage.json(sample), damage.json(sample), damage.bytes(damage.json(sample))):
        with suppress(SofaError):
            parse(text)


@pytest.mark.parametrize("name", OF_TEXT)
@examples(60)
@given(DICE, TEXT)
def test_a_parser_of_text(name, dice, junk):
    (sample, parse), damage = OF_TEXT[name], Damage(dice, junk)
    assert parse(sample)
    for text in (junk, damage.word(), damage.text(sample)):
        with suppress(SofaError):
            parse(text)


@examples(60)
@given(DICE)
def test_a_settings_file(tmp_path, dice):
    text, path = b'port = 1\ncors_origins = ["*"]\n[admins]\na = "b"\n', tmp_path / "sofadb.toml"
    path.write_bytes(Damage(dice, None).bytes(text))
    with suppress(SofaError):
        assert isinstance(settings.load({}, {}, str(path)).port, int)


@examples(60)
@given(st.lists(TEXT))
def test_a_pointer_gives_back_its_path(path):
    assert to_path(to_pointer(tuple(path))) == tuple(path)


@examples(60)
@given(DICE, st.binary(min_size=1), st.integers(1, 40))
def test_gzip_gives_what_was_packed_or_an_error(dice, content, size):
    async def unpack(packed: bytes) -> bytes:
        async def chunks():
            for start in range(0, len(packed), size):
                yield packed[start : start + size]

        return b"".join([piece async for piece in inflate(chunks(), "it")])

    packed = gzip.compress(content, mtime=0)
    assert asyncio.run(unpack(packed * 2)) == content * 2
    with suppress(SofaError):
        assert asyncio.run(unpack(Damage(dice, None).bytes(packed))) == content
