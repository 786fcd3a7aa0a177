"""The commands, on a database that shares documents."""

import asyncio
import json

import pytest
from yarl import URL

from sofadb.cli.commands import replicate as replicate_command
from sofadb.cli.main import main
from tests.access.people import ADMIN, FAR, basic, bearer
from tests.http.client import agree, eventually
from tests.http.couch import attach, files_of
from tests.scope.team import POLICY, SHARING, feed, start_team

PHOTO = bytes(range(256)) * 300
TRIP = {"owner": "ann", "editors": ["bob"], "readers": ["cat"]}


def sofadb(*arguments):
    return asyncio.to_thread(main, list(map(str, arguments)))


def login(team, name):
    return str(URL(team.root.url).with_user(name).with_password(f"{name}-secret"))


@pytest.fixture
async def team(start_server):
    return await start_team(start_server)


@pytest.fixture
def replicate(capsys, monkeypatch):
    """Returns the counts that are not 0, and the ids that failed."""
    # Only the main thread may handle signals.
    monkeypatch.setattr(replicate_command, "stop_signal", asyncio.Event)

    async def run(*arguments):
        await sofadb("replicate", "--json", *arguments)
        summary = json.loads(capsys.readouterr().out)
        summary["failed"] = [failure["id"] for failure in summary.pop("failures")]
        return {name: value for name, value in summary.items() if value and name != "seconds"}

    return run


async def test_a_writer_replicates_both_ways(team, db, replicate):
    await team.ann.write("diary", {"owner": "ann"})
    await attach(team.ann, "trip/there", PHOTO, await team.ann.write("trip", TRIP))
    bob = login(team, "bob")
    assert await replicate(bob, db.url, "--both") == {"ok": 2}
    assert (await db.tops()).keys() == {POLICY, "trip"}

    await team.ann.edit("trip", city="Rome")
    await attach(db, "trip/here", PHOTO[1:], await db.edit("trip", days=5))
    await db.write("notes", {"owner": "bob"})
    assert await replicate(bob, db.url, "--both") == {"ok": 2, "merged": 1}
    await team.ann.edit("trip", city="Oslo")
    await db.edit("trip", days=6)
    assert await replicate(db.url, bob, "--both") == {"ok": 1, "merged": 1}

    assert await agree(team.bob, db)
    assert await team.cat.data("trip") == TRIP | {"city": "Oslo", "days": 6}
    assert await files_of(team.cat, "trip") == {"there": PHOTO, "here": PHOTO[1:]}
    assert await replicate(bob, db.url, "--both") == {}


async def test_a_reader_follows_merges_and_deletes_without_the_history(team, db, replicate):
    cat, first = login(team, "cat"), await team.ann.write("trip", TRIP)
    await replicate(cat, db.url)
    for n in range(2):
        base = await team.ann.top("trip")
        old = await attach(team.ann, "trip/photo", PHOTO[n:], await team.ann.edit("trip", n=n))
        record = {"id": "trip", "revs": [f"{int(base[0]) + 1}-b", base], "timestamp": 1}
        await team.bob.post("_push", {"records": [record | {"data": TRIP | {"n": "clash"}}]})
        assert (await team.ann.history("trip"))[0]["kind"] == "join"
        assert await replicate(cat, db.url, "--both") == {"ok": 1}
        assert await agree(team.cat, db)
        assert (await db.entries("trip"), await files_of(db, "trip")) == ([], {"photo": PHOTO[n:]})
        assert (await db.get("trip", rev=old)).status == 404
    await team.ann.remove("trip", await team.ann.top("trip"))
    assert await replicate(cat, db.url, "--both") == {"ok": 1}
    assert not await db.has("trip")
    assert first in [row["rev"] for row in await db.history("trip")]


async def test_what_a_reader_sends_back_is_no_write(team, db, replicate):
    cat = login(team, "cat")
    await team.ann.write("trip", TRIP)
    await replicate(cat, db.url)
    await team.ann.edit("trip", days=2)
    assert await replicate(db.url, cat) == {}
    await db.edit("trip", days=3)
    await db.write("notes", {"owner": "cat"})
    assert await replicate(db.url, cat) == {"ok": 1, "failed": ["trip"]}


async def test_a_reader_who_becomes_a_writer_merges(team, db, replicate):
    cat, base = login(team, "cat"), await team.ann.write("trip", TRIP)
    await team.ann.edit("trip", city="Rome")
    record = {"id": "trip", "revs": ["2-b", base], "data": TRIP | {"n": 1}, "timestamp": 1}
    await team.bob.post("_push", {"records": [record]})
    await replicate(cat, db.url)
    await team.ann.edit("trip", editors=["cat"])
    await db.edit("trip", days=5)
    assert "failed" not in await replicate(db.url, cat, "--both")
    assert await agree(team.cat, db)
    expected = TRIP | {"editors": ["cat"], "city": "Rome", "n": 1, "days": 5}
    assert (await team.ann.data("trip"), await team.ann.entries("trip")) == (expected, [])


async def test_a_checkpoint_goes_on_and_a_new_role_brings_older_documents(team, db, replicate):
    await team.ann.write("old", {"owner": "ann", "readers": "role:staff"})
    rev = await team.bob.write("own", {"owner": "bob"})
    bob = login(team, "bob")
    assert await replicate(bob, db.url) == {"ok": 2}
    # A run that started over would send it again.
    await db.post("_purge", {"own": [rev]})
    await team.set_roles("bob", "staff")
    assert await replicate(bob, db.url) == {"ok": 1}
    assert (await db.tops()).keys() == {POLICY, "old"}


async def test_a_replica_keeps_its_copy_of_what_is_unshared(team, db, replicate):
    bob = login(team, "bob")
    await team.ann.write("trip", TRIP)
    await replicate(bob, db.url)
    await team.ann.edit("trip", editors=[], days=2)
    assert await replicate(bob, db.url, "--both") == {}
    assert await db.data("trip") == TRIP
    await db.edit("trip", city="Rome")
    assert await replicate(bob, db.url, "--both") == {"failed": ["trip"]}
    await team.ann.edit("trip", editors=["bob"])
    assert await replicate(bob, db.url, "--both") == {"ok": 1, "merged": 1}
    assert await team.ann.data("trip") == TRIP | {"city": "Rome", "days": 2}


async def test_admins_carry_the_sharing_to_a_second_server(team, start_server, replicate):
    away = await start_team(start_server, None)
    ends = login(team, "root"), login(away, "root"), "--both"
    await team.ann.write("diary", {"owner": "ann"})
    await team.ann.write("trip", TRIP)
    assert await replicate(*ends) == {"ok": 3}
    seen, since = await feed(away.bob)
    assert seen == ["trip"]
    await team.ann.edit("trip", editors=[])
    await away.bob.edit("trip", editors=["bob", "cat"])
    assert await replicate(*ends) == {"ok": 1, "merged": 1}
    assert await agree(team.root, away.root)
    assert (await away.cat.data("trip"))["editors"] == ["cat"]
    assert (await feed(away.bob, since))[0] == ["-trip"]


async def test_a_token_stands_for_its_name_and_roles(team, db, server):
    for doc_id, reader in [("name", "dan"), ("role", "role:staff"), ("other", "bob")]:
        await team.ann.write(doc_id, {"owner": "ann", "readers": reader})
    dan = bearer(team.server, {"sub": "dan", "exp": FAR, "_couchdb.roles": ["member", "staff"]})
    source = {"url": team.root.url, "headers": dan.headers}
    await server.post("_replicate", {"source": source, "target": "db"})
    assert (await db.tops()).keys() == {POLICY, "name", "role"}


async def test_a_policy_file_turns_sharing_on_and_cannot_forget_it(start_server, tmp_path, capsys):
    team, file = await start_team(start_server, None), tmp_path / "policy.toml"
    await team.ann.write("diary", {"owner": "ann"})

    async def set_policy(text):
        file.write_text(text)
        return await sofadb("policy", "set", login(team, "root"), file), await team.bob.has("diary")

    text = '[sharing]\nwriters = ["/owner", "/editors"]\nreaders = ["/readers"]'
    assert await set_policy(text) == (0, False)
    assert (await team.bob.get())["sharing"] == SHARING
    assert await set_policy('mode = "off"') == (2, False)
    assert '"sharing": false' in capsys.readouterr().err
    assert await set_policy("sharing = false") == (0, True)


@pytest.mark.parametrize("repair", [False, pytest.param(True, marks=pytest.mark.leveldb)])
async def test_rights_outlast_a_restore_and_a_repair(team, start_server, tmp_path, repair):
    await team.ann.write("diary", {"owner": "ann"})
    await team.ann.remove("gone", await team.ann.write("gone", TRIP))
    await team.ann.write("lost", TRIP)
    await attach(team.ann, "trip/photo", PHOTO, await team.ann.write("trip", TRIP))
    await team.ann.edit("lost", readers=[])
    await team.cat.put("_local/mine", {"n": 1})
    _, since = await feed(team.cat)
    file, data = tmp_path / "backup", tmp_path / "restored"
    assert await sofadb("backup", login(team, "root").removesuffix("/db"), file) == 0
    assert await sofadb("restore", file, "--data", data) == 0
    if repair:
        assert await sofadb("repair", "--data", data) == 0
    assert await sofadb("check", "--data", data) == 0

    server = await start_server(data=str(data), store="", **ADMIN)
    bob, cat = (basic(server, name).database("db") for name in ("bob", "cat"))

    async def is_ready():
        status = (await cat.get("diary")).status
        assert status in ((404, 503) if repair else (404,))
        return status == 404

    await eventually(is_ready)
    assert sorted((await feed(cat))[0]) == ["-gone", *["-lost"] * (not repair), "trip"]
    assert await files_of(cat, "trip") == {"photo": PHOTO}
    assert (await cat.has("_local/mine"), await bob.has("_local/mine")) == (True, False)
    await basic(server, "ann").database("db").write("new", TRIP)
    assert "new" in (await feed(cat, since))[0]
