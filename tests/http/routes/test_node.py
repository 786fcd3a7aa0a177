"""What admin tools and set-up scripts ask of a server."""

import asyncio
import json

import pytest

from sofadb.service import journal
from tests.access.people import ADMIN, JWT_KEY, basic
from tests.processes import PATIENCE

CONFIG = "_node/_local/_config"
ORIGINS = ["app://obsidian.md", "http://localhost"]
SCRIPT = {
    "chttpd/require_valid_user": ("true", "require_login"),
    "httpd/enable_cors": ("true", "cors_origins"),
    "cors/credentials": ("true", "cors_origins"),
    "cors/origins": (", ".join(reversed(ORIGINS)), "cors_origins"),
    "couchdb/max_document_size": ("50000000", "max_document_bytes"),
}


async def test_a_config_write_names_the_setting_until_that_is_in_effect(start_server):
    ours = {"require_login": True, "cors_origins": ORIGINS, "max_document_bytes": 50_000_000}
    before = basic(await start_server(**ADMIN), "root")
    after = basic(await start_server(**ADMIN, **ours), "root")
    for key, (value, setting) in SCRIPT.items():
        assert setting in (await before.put(f"{CONFIG}/{key}", value))["reason"]
        assert setting in (await after.delete(f"{CONFIG}/{key}"))["reason"]
        assert (await after.put(f"{CONFIG}/{key}", value)).status == 200
    assert (await after.get(f"{CONFIG}/couchdb/max_document_size")).body == "50000000"
    assert (await before.put(f"{CONFIG}/smoosh/db_channels", "x")).status == 200
    assert (await before.put(f"{CONFIG}/couch_peruser/enable", "true")).status == 400
    assert (await before.get(f"{CONFIG}/smoosh/db_channels")).status == 404
    assert (await before.get("_node/other/_config")).error == (412, "nodedown")


async def test_setting_up_takes_only_what_is_so_and_shows_no_secret(start_server):
    root = basic(await start_server(**ADMIN, jwt_key=JWT_KEY), "root")
    asked = {"action": "enable_single_node", "username": "root", "password": "root-secret"}
    wrong = [{"password": "other-secret"}, {"bind_address": "0.0.0.0"}, {"action": "add_node"}]
    refusals = [await root.post("_cluster_setup", asked | each) for each in wrong]
    assert [each.status for each in refusals] == [400] * 3
    assert (await root.get("_all_dbs")).body == []
    assert (await root.post("_cluster_setup", asked)).status == 201
    assert (await root.get("_all_dbs")).body == ["_replicator", "_users"]
    config = await root.get(CONFIG)
    assert list(config["admins"]) == ["root"]
    shown = json.dumps([each.body for each in (config, *refusals)])
    assert "-secret" not in shown
    assert JWT_KEY not in shown


async def test_databases_are_described_by_range_and_by_name(server, db):
    await db.fill(2)
    await server.create_database("other")
    described = {"key": "db", "info": (await db.get()).body}
    assert (await server.get("_dbs_info", endkey='"e"')).body == [described]
    named = await server.post("_dbs_info", {"keys": ["absent", "db"]})
    assert named.body == [{"key": "absent", "error": "not_found"}, described]


@pytest.mark.parametrize(
    ("path", "named"),
    [
        ("db/_partition/p/_all_docs", "partitions"),
        ("db/_design/d/_show/f/doc", "show"),
        ("db/_design/d/_rewrite", "rewrites"),
        ("db/_design/d/_nouveau/i", "text search"),
        ("_node/_local/_stats/couchdb", "_metrics"),
    ],
)
async def test_what_is_left_out_is_refused_by_name(server, db, path, named):
    answer = await server.get(path)
    assert (answer.status, named in answer["reason"]) == (400, True)


async def events(server, since):
    answer = await server.get("_db_updates", since=since)
    return [f"{row['type']} {row['db_name']}" for row in answer["results"]], answer["last_seq"]


@pytest.mark.parametrize("kind", ["merging", "classic"])
async def test_each_update_is_reported_once_also_across_a_restart(start_server, kind):
    server = await start_server(default_kind=kind)
    db = await server.create_database("db")
    found, seq = await events(server, "0")
    assert found == ["created db"]
    await db.write("doc", {})
    await server.stop()
    server = await start_server(data=server.data)
    found, seq = await events(server, seq)
    assert found == ["updated db"]
    assert await events(server, seq) == await events(server, "now") == ([], seq)
    await server.delete("db")
    await server.create_database("db")
    assert (await events(server, seq))[0] == ["deleted db", "created db"]
    newest = await server.get("_db_updates", descending=True, limit=1)
    assert [row["type"] for row in newest["results"]] == ["created"]


@pytest.mark.parametrize("feed", ["longpoll", "continuous", "eventsource"])
async def test_a_waiting_feed_hears_of_an_update(server, db, feed, monkeypatch):
    monkeypatch.setattr(journal, "_PAUSE_SECONDS", 0.03)
    query = {"feed": feed, "since": "now", "heartbeat": 10, "limit": 1}
    async with asyncio.timeout(PATIENCE), server.open("GET", "_db_updates", **query) as response:
        text = await response.content.readuntil(b"\n")
        await db.fill(1)
        text += await response.read()
    assert text.count(b'"db_name":"db","type":"updated"') == 1
    if feed == "longpoll":
        assert len(json.loads(text)["results"]) == 1


async def test_a_quiet_feed_ends_at_its_timeout(server, db):
    seq = (await events(server, "0"))[1]
    answer = await server.get("_db_updates", feed="longpoll", since=seq, timeout=10)
    assert answer.body == {"results": [], "last_seq": seq}
