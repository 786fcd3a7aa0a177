"""`sofadb backup` and `sofadb restore`."""

import asyncio
import io
import subprocess
import sys
from pathlib import Path

import pytest

from sofadb.cli import swap
from sofadb.cli.commands import restore
from sofadb.cli.main import main
from sofadb.database import layout
from sofadb.database.upkeep.backup import Frame, Kind, backup, decode, encode, load
from sofadb.database.upkeep.compactor import sweep
from sofadb.errors import DiskFull
from sofadb.storage.files import Files
from tests.consistency import assert_consistent
from tests.http.couch import attach, files_of, raw
from tests.processes import PATIENCE
from tests.storage.memory import MemoryStore
from tests.test_format import DATA

GOOD = str(DATA / "format-1.sofa")
LARGE = bytes(range(256)) * 3000


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")


def sofadb(*arguments):
    return asyncio.to_thread(main, arguments)


def tree():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


async def test_a_restored_server_has_the_same_data_and_a_new_identity(server, db, start_server):
    await db.fill(1200)
    await db.fork("a", {"n": 0}, {"n": 1}, {"n": 2})
    await attach(db, "b/large", LARGE)
    assert await sofadb("backup", server.url, "copy") == 0
    assert [(p.name, p.stat().st_mode & 0o777) for p in Path().iterdir()] == [("copy", 0o600)]
    assert await sofadb("restore", "copy", "--data", "new/data") == 0

    other = await start_server(data="new/data")
    copy = other.database("db")
    assert await copy.tops() == await db.tops()
    assert await copy.history("a") == await db.history("a")
    assert await files_of(copy, "b") == {"large": LARGE}
    old, new = (each.catalog for each in (server, other))
    assert old.uuid != new.uuid and old.secret != new.secret
    assert (await old.get("db")).metadata.created < (await new.get("db")).metadata.created


async def test_secrets_are_left_out(server, db):
    jobs = await server.create_database("_replicator")
    await jobs.write("job", {"source": db.url.replace("//", "//a:hunter2@"), "target": db.url})
    content = (await raw(server, "_backup")).body
    assert b"a:*****@" in content
    assert b"hunter2" not in content and server.catalog.secret not in content


async def test_writes_during_a_backup_are_not_in_it(server, db):
    await db.fill(3)
    pieces = backup(server.catalog.store)
    content = await anext(pieces)
    await db.write("too-late", {})
    await server.delete("db")
    content += b"".join([piece async for piece in pieces])
    copy = MemoryStore()
    assert await load(decode(io.BytesIO(content), int), copy) == 1
    assert b"doc-2" in content and b"too-late" not in content
    await assert_consistent(copy)


async def test_a_sweep_under_a_backup_makes_it_start_again(server, db, monkeypatch, capsys):
    rev, read = await attach(db, "a/large", LARGE), Files.read

    async def swept_first(*arguments):
        await db.post("_purge", {"a": [rev]})
        await sweep(await server.catalog.get("db"))
        async for chunk in read(*arguments):
            yield chunk

    monkeypatch.setattr(Files, "read", swept_first)
    assert await sofadb("backup", server.url, "copy") == 0
    assert capsys.readouterr().err.count("starting again") == 1
    assert await sofadb("restore", "copy", "--data", "data") == 0
    assert await sofadb("check", "--data", "data") == 0


async def test_a_failed_backup_leaves_the_earlier_one(server, db, capsys):
    await attach(db, "a/large", LARGE)
    path = next(Path(server.data).glob("files/*/*"))
    Path("copy").write_text("earlier")
    assert await sofadb("backup", db.url, "copy") == 2
    assert await sofadb("backup", server.url, "absent/copy") == 2
    path.unlink()
    assert await sofadb("backup", server.url, "copy") == 2
    path.write_bytes(LARGE)
    assert "is missing" in capsys.readouterr().err
    assert tree() == {Path("copy"): b"earlier"}


async def test_a_bad_file_replaces_nothing(capsys):
    async def frames():
        yield Frame(Kind.ROWS, layout.pack([(layout.FORMAT_KEY, b"1")]))
        yield Frame(Kind.FILE, b"../../escaped")

    good = Path(GOOD).read_bytes()
    assert await sofadb("restore", GOOD, "--data", "data") == 0
    for content, expected in [
        (b"", "not a SofaDB backup"),
        (good.replace(b"backup 1", b"backup 2"), "version 2"),
        *[(good[:cut], "cut or damaged") for cut in (16, 20, 30_000, -37, -1)],
        *[(good[:n] + bytes([good[n] ^ 1]) + good[n + 1 :], "checksum") for n in (17, 9000, -2)],
        (good + b"\0", "checksum"),
        (b"".join([piece async for piece in encode(frames())]), "wrongly named"),
    ]:
        Path("bad").write_bytes(content)
        before = tree()
        assert await sofadb("restore", "bad", "--data", "data", "--force") == 2
        assert expected in capsys.readouterr().err
        assert tree() == before


@pytest.mark.parametrize("at_once", [True, False])
def test_only_force_replaces_data_even_if_it_is_past_opening(at_once, monkeypatch):
    if not at_once:
        monkeypatch.setattr(swap, "_exchange", lambda *_: False)
    Path("data").mkdir()
    command = ["restore", GOOD, "--data", "data"]
    assert main(command) == 0
    Path("data/leveldb/CURRENT").write_text("nonsense")
    assert (main(command), main([*command, "--force"])) == (2, 0)
    assert main(["check", "--data", "data"]) == 0
    assert list(Path().iterdir()) == [Path("data")]
    Path("data/notes.txt").write_text("mine")
    assert main([*command, "--force"]) == 2


def test_a_failure_while_loading_leaves_the_old_data(monkeypatch):
    async def fail(frames, store):
        await load(frames, store)
        raise DiskFull("no room")

    assert main(["restore", GOOD, "--data", "data"]) == 0
    before = tree()
    monkeypatch.setattr(restore, "load", fail)
    assert main(["restore", GOOD, "--data", "data", "--force"]) == 2
    assert tree() == before


async def test_a_directory_in_use_is_refused(server, db):
    command = [sys.executable, "-m", "sofadb", "restore", GOOD, "--data", server.data, "--force"]
    ran = await asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=PATIENCE)
    assert ran.returncode == 2 and b"in use" in ran.stderr
    assert (await server.get("_all_dbs")).body == ["db"]
