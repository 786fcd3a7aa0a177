"""A classic database, and switching one to merging."""

import asyncio
import json
from pathlib import Path

import pytest

import sofadb
from sofadb.cli.main import main
from sofadb.database.upkeep.compactor import Compactor
from sofadb.storage.leveldb.store import LevelStore
from tests.http.client import eventually
from tests.http.couch import attach, files_of, inline, leaf, push

CONFLICT = {"error": "conflict", "reason": "Document update conflict."}


async def classic(server, name="db"):
    assert (await server.put(name, kind="classic")).status == 201
    return server.database(name)


@pytest.fixture
async def db(server):
    return await classic(server)


async def leaves(db, doc_id="doc") -> dict[str, bool]:
    found = (await db.get(doc_id, open_revs="all")).body
    return {each["ok"]["_rev"]: each["ok"].get("_deleted", False) for each in found}


async def fork(db, doc_id="doc") -> None:
    """The winner 2-c and the loser 2-b change different fields, and clash on `x`."""
    await push(db, leaf(doc_id, "a", x=0, b=0, c=0))
    await push(db, leaf(doc_id, "ac", x=2, b=0, c=1), leaf(doc_id, "ab", x=1, b=1, c=0))


async def switch(db) -> None:
    assert (await db.put("_kind", b'"merging"')).status == 200
    assert "switching" not in (await db.get()).body


async def test_the_kind_is_chosen_when_a_database_is_created(start_server):
    server = await start_server(default_kind="classic")
    await server.put("a")
    await server.put("b", kind="merging")
    assert [(await server.get(name))["kind"] for name in "ab"] == ["classic", "merging"]
    assert (await server.put("c", kind="other")).status == 400
    assert not {"doc_conflict_count", "policy_error"} & (await server.get("a")).body.keys()


async def test_only_one_of_many_writers_gets_a_revision(db):
    rev = (await db.put("job", {"owner": None}))["rev"]
    answers = await asyncio.gather(*(db.put("job", {"owner": n}, rev=rev) for n in range(5)))
    assert sorted(answer.status for answer in answers) == [201, 409, 409, 409, 409]
    for answer in answers:
        assert answer.body == CONFLICT or answer.body.keys() == {"ok", "id", "rev"}


async def test_equal_edits_get_equal_ids(server, db):
    revs = []
    for each in (db, await classic(server, "other")):
        revs.append(
            (await each.put("doc", {"n": 2}, rev=(await each.put("doc", {}))["rev"]))["rev"]
        )
    assert revs[0] == revs[1]


async def test_an_edit_beats_a_delete_and_deleting_the_winner_promotes_a_loser(db):
    await fork(db)
    await push(db, leaf("doc", "ade", _deleted=True))
    doc = (await db.get("doc", meta=True)).body
    assert (doc["_rev"], doc["_conflicts"], doc["_deleted_conflicts"]) == ("2-c", ["2-b"], ["3-e"])
    assert [row["id"] for row in (await db.get("_conflicts"))["rows"]] == ["doc"]
    await db.delete("doc", rev="2-c")
    assert (await db.get("doc", conflicts=True)).body == {
        "_id": "doc",
        "_rev": "2-b",
        "x": 1,
        "b": 1,
        "c": 0,
    }
    assert (await db.get("_conflicts"))["rows"] == []
    await db.delete("doc", rev="2-b")
    assert (await db.get("doc"))["reason"] == "deleted"
    assert (await db.put("doc", {}))["rev"].startswith("4-")


async def test_latest_follows_a_branch_only_in_open_revs(db):
    """CouchDB 3.5 drops `rev` beside `latest`, where PouchDB follows it to its leaf."""
    await fork(db)
    await push(db, leaf("doc", "abd"), leaf("doc", "acef"))
    assert (await db.get("doc", rev="2-b", latest=True))["_rev"] == "4-f"
    (found,) = (await db.get("doc", open_revs=["2-b"], latest=True)).body
    assert found["ok"]["_rev"] == "3-d"
    await push(db, leaf("gone", "ab", _deleted=True))
    assert (await db.get("gone", rev="1-a", latest=True))["reason"] == "deleted"


@pytest.mark.parametrize(
    "option", ["conflicts", "deleted_conflicts", "revs_info", "local_seq", "meta"]
)
async def test_a_cached_answer_does_not_hide_what_happened_beside_the_winner(db, option):
    await push(db, leaf("doc", "az"))
    seen = await db.get("doc", **{option: True})
    await push(db, leaf("doc", "a"), leaf("doc", "ab"), leaf("doc", "ac", _deleted=True))
    cached = {"If-None-Match": seen.headers["ETag"]}
    again = await db.get("doc", headers=cached, **{option: True})
    assert (again.status, again["_rev"]) == (200, "2-z")
    assert again.body != seen.body
    assert (await db.get("doc", headers=cached)).status == 304


async def test_views_selectors_and_filters_see_the_conflicts(db):
    await fork(db)
    await db.put("plain", {})
    design = {
        "views": {"v": {"map": "function (doc) { if (doc._conflicts) emit(doc._conflicts) }"}},
        "filters": {"f": "function (doc) { return !!doc._conflicts }"},
    }
    await db.put("_design/d", design)
    assert [row["key"] for row in (await db.get("_design/d/_view/v"))["rows"]] == [["2-b"]]
    query = {"selector": {"_conflicts": {"$exists": True}}, "conflicts": True}
    assert [doc["_conflicts"] for doc in (await db.post("_find", query))["docs"]] == [["2-b"]]
    for name in ("d/f", "_selector", "_view"):
        asked = {"filter": name, "view": "d/v"}
        body = {"selector": query["selector"]}
        assert (await db.post("_changes", body, **asked))["results"] == []
        [row] = (await db.post("_changes", body, conflicts=True, **asked))["results"]
        assert row["id"] == "doc"
    await db.delete("doc", rev="2-b")
    assert (await db.get("_design/d/_view/v"))["rows"] == []


async def test_a_descending_feed_goes_back_past_since(db):
    await push(db, leaf("old", "a"))
    between = await db.update_seq()
    await push(db, leaf("new", "a"))
    for since in (between, "now"):
        rows = (await db.get("_changes", descending=True, since=since))["results"]
        assert [row["id"] for row in rows] == ["new", "old"]


async def test_a_filter_judges_each_leaf_and_fails_the_feed_if_it_throws(db):
    await fork(db)
    filters = {"loser": "function (doc) { return doc.b }", "bad": "function () { throw 1 }"}
    await db.put("_design/d", {"filters": filters})
    assert (await db.get("_changes", filter="d/loser"))["results"] == []
    [row] = (await db.get("_changes", filter="d/loser", style="all_docs"))["results"]
    assert row["changes"] == [{"rev": "2-b"}]
    assert (await db.get("_changes", filter="d/bad"))["error"] == "function_failed"


async def test_the_revs_limit_applies_at_once(db):
    await db.put("_revs_limit", b"2")
    await push(db, leaf("doc", "a"), leaf("doc", "ab"), leaf("doc", "abc"))
    assert (await db.get("doc", revs=True))["_revisions"] == {"start": 3, "ids": ["c", "b"]}
    assert (await db.get("doc", rev="1-a")).status == 404
    assert (await db.post("_revs_diff", {"doc": ["1-a", "2-b"]}))["doc"]["missing"] == ["1-a"]
    await db.post("_compact")
    assert [row["rev"] for row in await db.history("doc")] == ["3-c", "2-b"]


@pytest.mark.parametrize(("retention", "status"), [(None, 404), ({}, 200)])
async def test_compaction_drops_old_bodies_unless_retention_was_set(db, retention, status):
    if retention is not None:
        await db.put("_retention", retention)
    text = "".join(map(str, range(3000)))
    await push(db, *(leaf("doc", line, text=text + line) for line in ("a", "ab", "ac", "acd")))
    await db.post("_compact")
    assert (await db.get("doc", rev="1-a")).status == status
    assert await db.data("doc", rev="2-b") == {"text": text + "ab"}


async def test_purging_takes_a_leaf_with_the_revisions_that_only_it_needs(db):
    await fork(db)
    await push(db, leaf("doc", "acd", secret=1))
    assert (await db.post("_purge", {"doc": ["1-a", "3-d"]}))["purged"] == {"doc": ["3-d"]}
    assert {row["rev"] for row in await db.history("doc")} == {"1-a", "2-b"}
    assert (await db.get("_changes"))["results"][0]["changes"] == [{"rev": "2-b"}]
    await db.post("_purge", {"doc": ["2-b"]})
    assert (await db.get("doc"))["reason"] == "missing"


async def test_patch_and_restore_work_on_the_winner(db):
    await fork(db)
    await db.patch("doc", {"x": 5}, headers={"Content-Type": "application/merge-patch+json"})
    assert (await db.data("doc"))["x"] == 5
    await db.post("doc/_restore", {"rev": "1-a"})
    assert await db.data("doc") == {"x": 0, "b": 0, "c": 0}
    assert (await db.get("doc", conflicts=True))["_conflicts"] == ["2-b"]


async def test_resolving_deletes_the_losers(db):
    await fork(db)
    [other] = (await db.get("doc/_conflicts"))["conflicts"]
    assert (other["rev"], other["doc"]) == ("2-b", {"x": 1, "b": 1, "c": 0})
    asked = {"rev": "2-c", "resolve": ["2-b"], "data": other["doc"]}
    assert (await db.post("doc/_resolve", asked)).status == 201
    assert await db.data("doc") == other["doc"]
    assert sorted((await leaves(db)).values()) == [False, True]


async def test_the_policy_is_an_ordinary_design_document_but_cannot_share(db):
    assert (await db.put("_design/merge", {"schema": False, "odd": 1})).status == 201
    assert (await db.put("doc", {})).status == 201
    assert (await db.put("_kind", b'"merging"')).status == 400
    assert (await db.get())["kind"] == "classic"
    sharing = {"sharing": {"writers": ["/owner"]}}
    assert (await db.put("_design/merge", sharing, rev=await db.top("_design/merge"))).status == 403
    pushed = {"new_edits": False, "docs": [leaf("_design/merge", "xy", **sharing)]}
    assert (await db.post("_bulk_docs", pushed))[0]["error"] == "forbidden"


async def test_switching_merges_the_live_leaves_and_offers_markers(db):
    await db.put("_design/merge", {"rules": {"/n": "counter"}})
    await fork(db)
    await push(db, leaf("count", "a", n=1), leaf("count", "ab", n=2), leaf("count", "ac", n=5))
    since = await db.update_seq()
    await switch(db)
    assert await db.data("doc") == {"x": 2, "b": 1, "c": 1}
    assert [(rev, patch[0]["value"]) for rev, patch in await db.entries("doc")] == [("2-b", 1)]
    assert await db.data("count") == {"n": 6}
    rows = (await db.get("_changes", since=since, style="all_docs"))["results"]
    assert [row["changes"][1:] for row in rows] == [[{"rev": "3-b50fadead"}]] * 2
    assert (await db.put("doc", {"x": 0, "b": 0, "c": 0, "d": 1}, rev="1-a"))["status"] == "merged"
    assert (await db.put("_kind", b'"classic"')).status == 400


async def test_earlier_tombstones_delete_nothing_that_is_live(db):
    await push(db, leaf("doc", "a", x=0), leaf("doc", "ab", x=0, edit=1))
    await push(db, leaf("doc", "ac", _deleted=True), leaf("doc", "acd", x=0, again=1))
    await push(db, leaf("doc", "aef", _deleted=True), leaf("gone", "ab", _deleted=True))
    await switch(db)
    assert await db.data("doc") == {"x": 0, "edit": 1, "again": 1}
    await push(db, leaf("doc", "aef", _deleted=True))
    await push(db, leaf("doc", "aefg", x=0, later=1))
    assert (await db.data("doc")).keys() >= {"edit", "again", "later"}
    assert not await db.has("gone")


async def test_a_switch_goes_on_after_a_restart(start_server, server, db, monkeypatch):
    for doc_id in ("a", "b"):
        await fork(db, doc_id)
    with monkeypatch.context() as stopped:
        stopped.setattr(Compactor, "_switch", lambda *_: asyncio.sleep(0))
        await db.put("_kind", b'"merging"')
        assert (await db.get())["switching"]
        await db.put("a", {"x": 2, "b": 0, "c": 1, "d": 1}, rev="2-c")
        assert await db.data("a") == {"x": 2, "b": 1, "c": 1, "d": 1}
        await server.stop()
    db = (await start_server(data=server.data)).database("db")

    async def done():
        return "switching" not in (await db.get()).body

    await eventually(done)
    assert await db.data("b") == {"x": 2, "b": 1, "c": 1}


async def test_writes_during_a_switch_leave_no_leaf_apart(db):
    await push(db, leaf("doc", "a"))
    pushes = [push(db, leaf("doc", "a" + name, **{name: 1})) for name in "bcdefghijk"]
    await asyncio.gather(*pushes[:5], db.put("_kind", b'"merging"'), *pushes[5:])
    assert await db.data("doc") == dict.fromkeys("bcdefghijk", 1)


@pytest.mark.parametrize("where", ["server", "command"])
async def test_replicating_between_the_kinds(server, db, where):
    async def replicate(source, target):
        if where == "command":
            assert (await sofadb.replicate(source.url, target.url)).failures == []
        else:
            job = {"source": source.url.rpartition("/")[2], "target": target.url.rpartition("/")[2]}
            assert (await server.post("_replicate", job))["summary"]["failures"] == []

    await fork(db)
    await attach(db, "photo/file", b"bytes")
    await push(db, leaf("doc", "ad", _deleted=True, **inline({})))
    twin, merging, back = (
        await classic(server, "twin"),
        await server.create_database("m"),
        await classic(server, "back"),
    )
    for source, target in [(db, twin), (db, merging), (merging, back)]:
        await replicate(source, target)
        assert await files_of(target, "photo") == {"file": b"bytes"}
    assert await leaves(twin) == await leaves(db)
    assert (await back.get("doc", conflicts=True)).body["_rev"] == await merging.top("doc")
    await replicate(merging, db)
    assert (await db.get("doc", conflicts=True)).body == (
        await back.get("doc", conflicts=True)
    ).body
    assert (await db.post("_push", {"records": []})).status == 400


async def test_the_commands(start_server, server, db, tmp_path, capsys):
    async def run(*words, status=0):
        assert await asyncio.to_thread(main, list(map(str, words))) == status
        return capsys.readouterr().out

    await fork(db)
    assert json.loads(await run("export", db.url))["_rev"] == "2-c"
    assert "/x" in await run("conflicts", db.url, status=1)
    (rows := tmp_path / "rows.jsonl").write_text('{"_id":"new"}\n{"_id":"doc","_rev":"2-c","x":3}')
    assert "1 updated" in await run("import", db.url, rows)
    assert (await db.data("doc"), await db.data("new")) == ({"x": 3}, {})
    await run("backup", server.url, tmp_path / "copy.sofa")
    await run("restore", tmp_path / "copy.sofa", "--data", tmp_path / "copy")
    await run("repair", "--data", tmp_path / "copy")
    await run("check", "--data", tmp_path / "copy")
    copy = (await start_server(data=str(tmp_path / "copy"), store="")).database("db")
    assert await leaves(copy) == await leaves(db)
    assert (await copy.put("doc", {}, rev="1-a")).body == CONFLICT


async def test_the_default_policy_holds_where_there_is_no_other(start_server, tmp_path):
    (file := tmp_path / "policy.toml").write_text('[rules]\n"/n" = "counter"\n')
    db = await (await start_server(default_policy=str(file))).create_database("db")
    await db.fork("a", {"n": 0}, {"n": 1}, {"n": 2})
    assert await db.data("a") == {"n": 3}
    rev = await db.write("_design/merge", {})
    await db.fork("b", {"n": 0}, {"n": 1}, {"n": 2})
    await db.remove("_design/merge", rev)
    await db.fork("c", {"n": 0}, {"n": 1}, {"n": 2})
    assert [await db.data(each) for each in "bc"] == [{"n": 2}, {"n": 3}]


async def test_the_replicator_merges_by_the_targets_default_policy(start_server, db, tmp_path):
    (file := tmp_path / "policy.toml").write_text('[rules]\n"/n" = "counter"\n')
    source = await (await start_server()).create_database("db")
    target = await (await start_server(default_policy=str(file))).create_database("db")
    await source.write("doc", {"n": 0, "x": 0})
    await sofadb.replicate(source.url, target.url)
    await target.edit("doc", n=1, x=1)
    await source.edit("doc", n=2, x=2)
    await sofadb.replicate(source.url, target.url)
    assert (await target.data("doc"))["n"] == 3


@pytest.mark.parametrize(
    ("doc", "reason"),
    [
        (
            {"_id": "a"},
            "When `new_edits: false`, the document needs `_rev` or `_revisions` specified",
        ),
        ({"_id": "a", "_rev": "1-a", "_z": 1}, "Bad special document member: _z"),
        ({"_id": "a", "_rev": "x"}, "Invalid rev format"),
    ],
)
async def test_a_malformed_push_is_refused_in_couchdbs_words(db, doc, reason):
    for answer in (
        await db.post("_bulk_docs", {"new_edits": False, "docs": [doc]}),
        await db.put("a", doc, new_edits=False),
    ):
        assert (answer.status, answer["reason"]) == (400, reason)


async def test_what_only_couchdb_would_take_is_refused_alone(db):
    docs = [{"_id": "a", "_rev": "1-"}, leaf("b", "a")]
    [row] = (await db.post("_bulk_docs", {"new_edits": False, "docs": docs})).body
    assert (row["id"], row["error"], await db.data("b")) == ("a", "forbidden", {})


async def test_the_line_of_a_pushed_leaf_overrules_its_rev(db):
    await push(db, leaf("doc", "a") | {"_rev": "2-a"})
    assert await leaves(db) == {"1-a": False}


async def test_a_local_document_drops_its_attachments(db):
    assert (await db.put("_local/a", {"n": 1, **inline({"f": b"x"})})).status == 201
    assert await db.data("_local/a") == {"n": 1}
    assert (await db.get("_local/a/f")).status == 400


@pytest.mark.leveldb
@pytest.mark.parametrize(
    ("lost", "left"),
    [("2-b", ["3-d"]), ("2-c", ["3-d", "2-b"]), (None, ["2-c", "2-b"])],
    ids=["a loser", "an ancestor", "the top"],
)
async def test_repair_keeps_every_whole_leaf(start_server, server, db, capsys, lost, left):
    await fork(db)
    await push(db, leaf("doc", "acd", x=3))
    keys = (await server.catalog.get("db")).keys
    await server.stop()
    store = await LevelStore.open(Path(server.data))
    await store.commit({keys.revision("doc", lost) if lost else keys.top("doc"): None}, {})
    await store.close()
    assert await asyncio.to_thread(main, ["repair", "--data", server.data]) == 0
    assert "document 'doc'" in capsys.readouterr().out
    assert list(await leaves((await start_server(data=server.data)).database("db"))) == left


@pytest.mark.parametrize(
    "text",
    ['mode = "odd"', 'sharing = {writers = ["/a"]}', 'scripts = [{name = "s", source = "("}]'],
)
async def test_a_bad_default_policy_stops_the_start(start_server, tmp_path, text):
    (file := tmp_path / "policy.toml").write_text(text)
    with pytest.raises(sofadb.SofaError, match="policy"):
        await start_server(default_policy=str(file))
