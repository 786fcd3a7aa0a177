"""A changed byte is never served, replicated or backed up."""

import asyncio
import random
from pathlib import Path

import aiohttp
import pytest
from msgspec.structs import replace

from sofadb.cli.main import main
from sofadb.database import layout
from sofadb.replication import replicator
from tests.disks import find, flip, flipped, log_of, noise, overwrite
from tests.http.client import agree
from tests.http.couch import attach, files_of, raw

pytestmark = pytest.mark.leveldb

IDS = [f"doc-{number:02}" for number in range(30)]
PHOTO = random.Random(1).randbytes(700_000)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(replicator, "_FIRST_PAUSE", 0.01)


@pytest.fixture
async def server(start_server):
    """Each document has a block of a table to itself."""
    first = await start_server()
    docs = [{"_id": each, "text": noise(each, 5000)} for each in IDS]
    await (await first.create_database("db")).post("_bulk_docs", {"docs": docs})
    await first.stop()
    return await start_server(data=first.data)


@pytest.fixture
def db(server):
    return server.database("db")


def document_flipped(server):
    return flipped(*find(Path(server.data), noise("doc-10", 5000)))


def photo_flipped(server):
    return flipped(next(Path(server.data).glob("files/*/*")), 600_000)


async def test_a_damaged_document_gets_500_and_others_are_served(server, db):
    with document_flipped(server):
        for answer in [
            await db.get("doc-10"),
            await db.put("doc-10", {}),
            await db.get("_all_docs", include_docs=True),
            await db.get("_all_docs", descending=True),
            await db.post("_bulk_get", {"docs": [{"id": "doc-10"}]}),
            await db.post("_find", {"selector": {"text": "x"}}),
        ]:
            assert answer.error == (500, "damaged")
            assert "checksum" in answer["reason"] and server.data not in answer["reason"]
        for other in IDS[:10] + IDS[11:]:
            assert await db.data(other) == {"text": noise(other, 5000)}
        await db.edit("doc-11", more=1)


@pytest.mark.parametrize("has_sums", [True, False])
async def test_no_changed_byte_of_an_attachment_is_served(server, db, has_sums):
    await attach(db, "photo/file", PHOTO)
    database = await server.catalog.get("db")
    key = database.keys.blob((await db.get("photo"))["_attachments"]["file"]["digest"])
    if not has_sums:
        blob = layout.unpack_blob(await database.store.get(key))
        await database.commit({key: layout.pack(replace(blob, sums=b""))}, {})

    async def part(first, last):
        async with db.open("GET", "photo/file", headers={"Range": f"bytes={first}-{last}"}) as got:
            return got.status, await got.read()

    with photo_flipped(server):
        if has_sums:
            with pytest.raises(aiohttp.ClientPayloadError):
                await raw(db, "photo/file")
            assert await part(5, 300_000) == (206, PHOTO[5:300_001])
        assert (await db.get("photo/file")).error == (500, "damaged")
        assert (await part(599_999, 600_001))[0] == 500
    assert await part(262_143, 600_001) == (206, PHOTO[262_143:600_002])


async def test_an_upload_takes_the_place_of_a_damaged_or_missing_file(server, db):
    await attach(db, "photo/file", PHOTO)
    for number, harm in enumerate([Path.unlink, lambda path: flip(path, 5), Path.touch]):
        (file,) = Path(server.data).glob("files/*/*")
        harm(file)
        if harm is not Path.touch:
            assert (await db.get("photo/file")).error == (500, "damaged")
        await attach(db, f"again-{number}/file", PHOTO)
        assert await files_of(db, "photo") == {"file": PHOTO}
        assert file.exists() == (harm is Path.touch)


@pytest.mark.parametrize("by", ["source", "target"])
async def test_replication_names_what_is_damaged_and_comes_back_for_it(
    server, db, start_server, by
):
    await attach(db, "photo/file", PHOTO)
    other = await start_server()
    copy = await other.create_database("db")
    ends = {"source": db.url, "target": copy.url} | {by: "db"}

    async def replicate():
        answer = await (server if by == "source" else other).post("_replicate", ends)
        return answer["summary"]

    with document_flipped(server), photo_flipped(server):
        failures = (await replicate())["failures"]
        assert {each["id"]: each["error"] for each in failures} == {
            "doc-10": "damaged",
            "photo": "damaged",
        }
        assert sorted(await copy.tops()) == IDS[:10] + IDS[11:]
    assert not (await replicate())["failures"]
    assert await agree(db, copy)
    assert await files_of(copy, "photo") == {"file": PHOTO}


@pytest.mark.parametrize("damage", [document_flipped, photo_flipped])
async def test_a_backup_fails_and_says_why(server, db, tmp_path, capsys, damage):
    await attach(db, "photo/file", PHOTO)
    command = ["backup", server.url, str(tmp_path / "copy")]
    with damage(server):
        assert await asyncio.to_thread(main, command) == 2
    assert "checksum" in capsys.readouterr().err
    assert not list(tmp_path.glob("copy*"))
    assert await asyncio.to_thread(main, command) == 0


async def test_check_reports_all_the_damage(server, db, capsys):
    await attach(db, "photo/file", PHOTO)
    await server.stop()
    for doc_id in ("doc-05", "doc-20"):
        flip(*find(Path(server.data), noise(doc_id, 5000)))
    with photo_flipped(server):
        assert await asyncio.to_thread(main, ["check", "--data", server.data]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert [line.split("'")[1] for line in lines if "db: document" in line] == ["doc-05", "doc-20"]
    assert any("do not match its digest" in line for line in lines)
    log_of(Path(server.data)).unlink()
    assert await asyncio.to_thread(main, ["check", "--data", server.data]) == 1
    assert "sofadb repair" in capsys.readouterr().out


async def test_a_cut_that_took_acknowledged_writes_hides_behind_no_checkpoint(
    server, db, start_server
):
    mark = {"session_id": "s", "history": [{"last_seq": 1, "session_id": "s"}], "last_seq": 1}
    await db.put("_local/pouch", mark)
    await db.put("_local/mine", {"last_seq": 1})
    for number in range(5):
        await db.write(f"late-{number}", {"text": noise(number, 500)})
    uuid, seen = (await server.get())["uuid"], await db.update_seq()
    await server.stop()
    overwrite(log_of(Path(server.data)), -2000, bytes(2000))

    for start in range(2):
        again = await start_server(data=server.data)
        db = again.database("db")
        assert [await db.has(each) for each in ("late-0", "late-4")] == [True, False]
        assert [await db.has(each) for each in ("_local/mine", "_local/pouch")] == [True, start > 0]
        assert ((await again.get())["uuid"] == uuid) == (start > 0)
        await db.write(f"next-{start}", {})
        assert (await db.get("_changes", since=seen))["results"][0]["id"] == "next-0"
        await db.put("_local/pouch", mark)
        uuid = (await again.get())["uuid"]
        await again.stop()
