"""Opening a data directory: by any path, only once, and after a power cut or damage."""

import asyncio
import logging
import os
import random
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from sofadb.errors import Damaged, SetupError, Unavailable
from sofadb.storage.contract import TORN_KEY, DamagedPage, surviving_pages
from sofadb.storage.leveldb.binding import Error, locked, plyvel
from sofadb.storage.leveldb.logs import read_log, write_log
from sofadb.storage.leveldb.store import LevelStore
from tests.disks import find, flip, log_of, manifest_of, noise, overwrite, tree
from tests.processes import PATIENCE
from tests.storage.test_leveldb import around_writes

ROWS = {b"k%02d" % number: noise(number, 5000).encode() for number in range(20)}
# All that the first release did to open a directory.
EARLIER_RELEASE = f"""
import sys, {plyvel.__name__} as plyvel
database = plyvel.DB(sys.argv[1] + "/leveldb")
print(flush=True)
sys.stdin.read()
"""


@asynccontextmanager
async def opened(directory):
    store = await LevelStore.open(directory)
    try:
        yield store
    finally:
        await store.close()


async def fill(directory, rows=ROWS):
    """They stay in the log until the next start."""
    async with opened(directory) as store:
        for key, value in rows.items():
            await store.commit({key: value}, {})


async def contents(directory):
    async with opened(directory) as store:
        return dict(await store.scan(b"", b"\xff", 1000))


async def fail_a_write(store, monkeypatch):
    def fail(write):
        raise Error(b"IO error: Input/output error")

    with monkeypatch.context() as patch, pytest.raises(Unavailable):
        around_writes(patch, fail)
        await store.commit({b"refused": b""}, {})


def earlier_release(directory):
    command = [sys.executable, "-c", EARLIER_RELEASE, str(directory)]
    return subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1)


async def test_a_relative_path_stays_where_it_led(tmp_path, monkeypatch):
    async def chunks():
        yield b"content"

    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    async with opened(Path("data")) as store:
        os.chdir(elsewhere)
        await store.commit(ROWS, {})
        await store.reclaim(b"k")
        await store.put_file("folder/file", chunks())
        await fail_a_write(store, monkeypatch)
        await store.commit({b"later": b"1"}, {})
    assert await contents(tmp_path / "data") == ROWS | {b"later": b"1"}
    assert (tmp_path / "data/files/folder/file").read_bytes() == b"content"
    assert not list(elsewhere.iterdir())


async def test_a_store_never_reopens_another_directory_in_its_place(tmp_path, monkeypatch):
    await fill(tmp_path / "other")
    async with opened(tmp_path / "data") as store:
        (tmp_path / "data").rename(tmp_path / "moved")
        (tmp_path / "other").rename(tmp_path / "data")
        await fail_a_write(store, monkeypatch)
        with pytest.raises(Unavailable):
            await store.commit({b"stray": b""}, {})
    assert await contents(tmp_path / "data") == ROWS


async def test_a_second_open_is_refused_and_leaves_the_lock_held(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("link").symlink_to("data")
    Path("shell").mkdir()
    Path("shell/leveldb").symlink_to("../data/leveldb")
    async with opened(Path("data")) as store:
        for path in map(Path, ["data", tmp_path / "data", "link", "shell/../data", "shell"]):
            with pytest.raises(SetupError, match="in use"):
                await LevelStore.open(path)
            with pytest.raises(SetupError, match="in use"), locked(path):
                pass
        with earlier_release("data") as other:
            assert b"IO error: lock" in other.communicate(timeout=PATIENCE)[1]
        await store.commit(ROWS, {})
    assert await contents(Path("link")) == ROWS


async def test_of_many_threads_one_opens(tmp_path):
    found = await asyncio.gather(
        *(LevelStore.open(tmp_path / "data") for _ in range(8)), return_exceptions=True
    )
    (store,) = (each for each in found if not isinstance(each, SetupError))
    await store.close()


async def test_the_log_of_a_running_earlier_release_is_left_alone(tmp_path):
    await fill(tmp_path)
    with earlier_release(tmp_path) as other:
        assert other.stdout.readline()
        log_of(tmp_path).write_bytes(b"half a write")
        with pytest.raises(SetupError, match="in use"):
            await LevelStore.open(tmp_path)
        assert log_of(tmp_path).read_bytes() == b"half a write"


async def test_logs_are_read_and_written_as_leveldb_does(tmp_path):
    # These sizes leave every small remainder at the end of a block.
    for spare in range(9):
        rows = {b"a": bytes((32 << 10) - 25 - spare), b"b": bytes(70_000), b"c": b""}
        await fill(tmp_path, rows)
        data = log_of(tmp_path).read_bytes()
        records, gaps, tail = read_log(data, commits=True)
        assert (len(records), gaps, tail) == (3, [], None)
        assert write_log(records) == data


TEARS = {
    "cut": lambda last: last[:-100],
    "cut in its header": lambda last: last[:3],
    "zeros": lambda last: bytes(len(last)),
    "zeros at its end": lambda last: last[:-2000] + bytes(2000),
    "garbage": lambda last: random.Random(1).randbytes(len(last)),
    "a hole": lambda last: last[:9000] + bytes(4096) + last[13096:],
    "a hole at its start": lambda last: bytes(512) + last[512:],
}


@pytest.mark.parametrize("size", [15_000, 100_000])
@pytest.mark.parametrize("tear", TEARS)
async def test_a_torn_tail_is_cut_off_kept_and_logged(tmp_path, caplog, tear, size):
    async with opened(tmp_path) as store:
        await store.commit(ROWS, {})
        synced = log_of(tmp_path).read_bytes()
        await store.commit({b"torn": noise(0, size).encode()}, {})
    tail = TEARS[tear](log_of(tmp_path).read_bytes()[len(synced) :])
    log_of(tmp_path).write_bytes(synced + tail)
    with caplog.at_level(logging.WARNING):
        assert await contents(tmp_path) == ROWS | {TORN_KEY: b""}
    (kept,) = (tmp_path / "torn").iterdir()
    assert kept.read_bytes() == tail and str(kept) in caplog.text


async def test_records_of_an_older_log_in_a_tail_are_not_believed(tmp_path):
    await fill(tmp_path, {b"k": b"old"})
    older = log_of(tmp_path).read_bytes()
    await fill(tmp_path, {b"k": b"new"})
    log_of(tmp_path).write_bytes(log_of(tmp_path).read_bytes() + older + bytes(9) + older)
    assert await contents(tmp_path) == {b"k": b"new", TORN_KEY: b""}


@pytest.mark.parametrize("tail", [bytes(300), noise(0).encode(), b"\1\2\3\4\x10\0\1" + bytes(16)])
async def test_a_torn_edit_of_the_manifest_is_cut_off(tmp_path, tail):
    await fill(tmp_path)
    manifest_of(tmp_path).write_bytes(manifest_of(tmp_path).read_bytes() + tail)
    assert await contents(tmp_path) == ROWS


async def test_a_power_cut_while_a_directory_is_created_stops_nothing(tmp_path):
    (tmp_path / "leveldb").mkdir()
    (tmp_path / "leveldb/CURRENT").write_text("MANIFEST-000001\n")
    (tmp_path / "leveldb/MANIFEST-000001").touch()
    assert await contents(tmp_path) == {}


def last_commit_but_one(directory):
    records = read_log(log_of(directory).read_bytes(), commits=True).records
    return len(write_log(records[:-2]))


def two_logs(directory):
    first = log_of(directory)
    records = read_log(first.read_bytes(), commits=True).records
    first.write_bytes(write_log(records[:5])[:-1])
    first.with_name("000099.log").write_bytes(write_log(records[5:]))


def without_last_edit(directory):
    records = read_log(manifest_of(directory).read_bytes(), commits=False).records
    manifest_of(directory).write_bytes(write_log(records[:-1]))


# LevelDB by itself would open most of these, without the data.
DAMAGE = {
    "a byte in the log": lambda d: flip(log_of(d), 20_000),
    "a zeroed header": lambda d: overwrite(log_of(d), last_commit_but_one(d), bytes(7)),
    "a length past the end": lambda d: overwrite(log_of(d), last_commit_but_one(d) + 5, b"\x70"),
    "a zeroed block": lambda d: overwrite(log_of(d), 0, bytes(32 << 10)),
    "the end of an older log": two_logs,
    "no log": lambda d: log_of(d).unlink(),
    "no table": lambda d: next(d.glob("leveldb/*.ldb")).unlink(),
    "no CURRENT": lambda d: (d / "leveldb/CURRENT").unlink(),
    "no manifest": lambda d: manifest_of(d).unlink(),
    "the manifest's start": lambda d: flip(manifest_of(d), 10),
    "the manifest's last edit": lambda d: flip(manifest_of(d), -3),
    "an edit too few": without_last_edit,
}


@pytest.mark.parametrize("kind", DAMAGE)
async def test_damage_is_refused_and_left_as_it_is(tmp_path, kind):
    async with opened(tmp_path) as store:
        await store.commit(ROWS, {})
        await store._compact(b"a", b"z")
        for key, value in ROWS.items():
            await store.commit({key: value[::-1]}, {})
    DAMAGE[kind](tmp_path)
    before = tree(tmp_path)
    for _ in range(2):
        with pytest.raises(Damaged, match="sofadb repair"):
            await LevelStore.open(tmp_path)
    assert tree(tmp_path).items() >= before.items()


@pytest.mark.parametrize("key", [b"k00", b"k10", b"k19"])
async def test_every_read_of_a_changed_byte_fails_and_others_go_on(tmp_path, key):
    await fill(tmp_path)
    await contents(tmp_path)
    flip(*find(tmp_path, ROWS[key]))
    rest = {each: value for each, value in ROWS.items() if each != key}
    async with opened(tmp_path) as store, store.snapshot() as snapshot:
        for reader in (store, snapshot):
            for read in (reader.get(key), reader.get_many([key])):
                with pytest.raises(Damaged, match="checksum"):
                    await read
            assert {each: await reader.get(each) for each in rest} == rest
            for reverse in (False, True):
                for start, stop in [(b"", b"z"), (key, key + b"\0")]:
                    with pytest.raises(Damaged, match="checksum"):
                        await reader.scan(start, stop, 100, reverse)
                assert len(await reader.scan(b"k03", b"k07", 100, reverse)) == 4
            page = await anext(surviving_pages(reader, b"", b"z"))
            assert isinstance(page, DamagedPage) and dict(page.rows) == rest
        with pytest.raises(Damaged):
            await store.commit({key: b""}, {key: ROWS[key]})
        assert await store.commit({b"other": b""}, {})


async def test_a_compaction_that_meets_damage_stops_writes_and_hides_nothing(tmp_path):
    await fill(tmp_path)
    await contents(tmp_path)
    flip(*find(tmp_path, ROWS[b"k10"]))
    async with opened(tmp_path) as store:
        await store.reclaim(b"k")
        for _ in range(2):
            with pytest.raises(Damaged, match=r"writes have stopped.*sofadb repair"):
                await store.commit({b"a": b""}, {})
        assert await store.get(b"k11") == ROWS[b"k11"]
    async with opened(tmp_path) as store:
        with pytest.raises(Damaged):
            await store.get(b"k10")
