"""The requests of CouchDB 3.5.0's replicator, as recorded against another CouchDB."""

import base64
import json
from pathlib import Path

import pytest

from tests.http.client import ids_of
from tests.http.couch import files_of, raw, split

RECORDED = json.loads(Path(__file__).with_name("couchdb_replicator.json").read_text())
PNG, NOTE = b"\x00\x01\x02\xff", b"hello " * 50


async def send(db, step):
    body = base64.b64decode(step["base64"]) if "base64" in step else step.get("text", "").encode()
    answer = await raw(db, step["path"], step["method"], body or None, headers=step["headers"])
    assert answer.status == step["status"], (step["path"], answer)
    return answer


def is_write(step):
    return step["path"] == "_bulk_docs" or "new_edits=false" in step["path"]


def one_leaf_each(steps):
    for step in steps:
        if step["path"] != "_bulk_docs":
            yield step
            continue
        for doc in json.loads(step["text"])["docs"]:
            yield step | {"text": json.dumps({"new_edits": False, "docs": [doc]})}


async def replay_push(db):
    for step in RECORDED["push"]:
        answer = await send(db, step)
        if "answer" in step:
            assert json.loads(answer.body) == step["answer"]


async def assert_migrated(db):
    live = ["_design/app", "files", "open-conflict", "plain", "resolved", "resolved-with-file"]
    assert ids_of((await db.get("_all_docs"))["rows"]) == live
    assert (await db.get("gone"))["reason"] == "deleted"
    assert await db.data("plain") == {"v": 2}
    assert await db.data("resolved") == await db.data("resolved-with-file") == {"v": "kept"}
    assert await files_of(db, "resolved-with-file") == {"x.bin": PNG}
    assert await files_of(db, "files") == {"note.txt": NOTE, "dot.png": PNG}
    assert ids_of((await db.get("_conflicts"))["rows"]) == ["open-conflict"]
    assert await db.data("open-conflict") == {"v": "c"}
    [[_, [operation]]] = await db.entries("open-conflict")
    assert (operation["value"], operation["reason"]) == ("b", "no_base")
    for step in RECORDED["push"]:
        if step["path"] == "_revs_diff":
            assert json.loads((await send(db, step)).body) == {}


async def test_the_push_as_recorded(db):
    await replay_push(db)
    await assert_migrated(db)


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize("order", [1, -1], ids=["forwards", "backwards"])
async def test_the_push_with_each_leaf_alone(start_server, order, restart):
    server = await start_server()
    db = await server.create_database("db")
    for step in RECORDED["push"]:
        if step["path"] == "_revs_diff":
            await send(db, step)
    for step in list(one_leaf_each(filter(is_write, RECORDED["push"])))[::order]:
        if restart:
            await server.stop()
            server = await start_server(data=server.data)
            db = server.database("db")
        await send(db, step)
    await assert_migrated(db)
    rows = (await db.get("_changes"))["results"]
    assert [row["id"] for row in rows if row.get("deleted")] == ["gone"]


async def test_a_repeated_push_changes_nothing(db):
    await replay_push(db)
    before = await db.update_seq()
    for step in filter(is_write, RECORDED["push"]):
        await send(db, step)
    assert await db.update_seq() == before


async def test_the_pull_as_recorded(db):
    await replay_push(db)
    tops, fetched = await db.tops(), {}
    for step in RECORDED["pull"]:
        answer = await send(db, step)
        if step["path"].startswith("_bulk_get"):
            results = json.loads(answer.body)["results"]
            assert ids_of(results) == ids_of(step["answer"]["results"])
            for result in results:
                [found] = result["docs"]
                assert found["ok"]["_rev"] == tops[result["id"]]
                assert "_revisions" in found["ok"]
                assert "_conflict_diffs" not in found["ok"]
        elif "open_revs" in step["path"]:
            [(headers, body)] = split(answer.headers["Content-Type"], answer.body)
            kind = headers["Content-Type"]
            doc, *files = [body] if "json" in kind else [part for _, part in split(kind, body)]
            doc = json.loads(doc)
            fetched[doc["_id"]] = dict(zip(doc.get("_attachments", {}), files, strict=True))
    assert fetched == {
        "_design/app": {},
        "files": {"note.txt": NOTE, "dot.png": PNG},
        "resolved-with-file": {"x.bin": PNG},
    }
