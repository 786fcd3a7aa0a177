"""Data that format 1 wrote must open in every later version.

NEVER REGENERATE the files in `tests/data`. They stand for the disks and backups of people who
upgrade: if this test fails, mend the code or write a migration. A new format gets new files.
"""

import asyncio
import tarfile
from pathlib import Path

import pytest

from sofadb.cli.main import main
from sofadb.replication.client import basic_auth
from tests.client import DatabaseClient
from tests.http.couch import files_of

DATA = Path(__file__).parent / "data"


@pytest.fixture(params=["directory", "backup"])
async def shop(request, start_server, tmp_path):
    """The database `shop`, as the stored user sees it."""
    data = str(tmp_path / "data")
    if request.param == "directory":
        with tarfile.open(DATA / "format-1.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
    else:
        restore = ["restore", str(DATA / "format-1.sofa"), "--data", data]
        assert await asyncio.to_thread(main, restore) == 0
    assert await asyncio.to_thread(main, ["check", "--data", data]) == 0
    server = await start_server(data=data, admin="admin:other", password_iterations=1000)
    assert (await server.get("shop")).status == 401
    server.session.headers.update(basic_auth("ann", "apple"))
    return server.database("shop")


async def test_known_values_are_read(shop: DatabaseClient):
    info = (await shop.get()).body
    assert (info["doc_count"], info["doc_del_count"], info["doc_conflict_count"]) == (8, 1, 1)
    assert (info["update_seq"], info["purge_seq"]) == (28, 1)
    assert await shop.data("joined") == {"a": 1, "b": 1}
    assert [row["kind"] for row in await shop.history("joined")] == ["join", "edit", "edit", "edit"]
    assert await shop.data("merged") == {"a": 1, "b": 1, "likes": 4}
    [(_, patch)] = await shop.entries("clashed")
    assert patch == [{"op": "add", "path": "/colour", "value": "green", "reason": "both_changed"}]
    assert (await shop.record("deleted"))["deleted"]
    assert (await shop.record("reborn"))["life"] == 1
    assert [row["available"] for row in await shop.history("pruned")] == [True, True, False, False]
    assert await files_of(shop, "files") == {"small": b"hello", "large": bytes(range(256)) * 160}
    assert await shop.data("_local/mark") == {"at": 7}
    assert (await shop.get("_retention"))["body_days"] == 36500
    assert (await shop.get("_security"))["members"]["roles"] == ["staff"]


async def test_writes_merge_with_the_stored_history(shop: DatabaseClient):
    first = (await shop.history("merged"))[-1]["rev"]
    stale = await shop.put("merged", {"a": 0, "b": 0, "c": 1, "likes": 11}, rev=first)
    assert stale.outcome == (201, "merged")
    assert await shop.data("merged") == {"a": 1, "b": 1, "c": 1, "likes": 14}

    await shop.write("joined", {"a": 0, "b": 0, "c": 1}, (await shop.history("joined"))[-1]["rev"])
    assert await shop.data("joined") == {"a": 1, "b": 1, "c": 1}

    # A receipt belongs to the one who wrote.
    shop.session.headers.update(basic_auth("admin", "other"))
    top = await shop.top("keyed")
    assert await shop.write("keyed", {"n": 1}, headers={"Idempotency-Key": "once"}) == top
