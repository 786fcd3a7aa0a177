"""The consistency check finds each kind of damage."""

import asyncio
import tarfile

import pytest
from msgspec.structs import replace

from sofadb.cli.main import main
from sofadb.database import layout
from sofadb.database.layout import Keys
from sofadb.storage.contract import prefix_range
from sofadb.storage.leveldb.store import LevelStore
from tests.consistency import problems
from tests.test_format import DATA


@pytest.fixture
def directory(tmp_path):
    with tarfile.open(DATA / "format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "data"


@pytest.fixture
async def store(directory):
    opened = await LevelStore.open(directory)
    yield opened
    await opened.close()


@pytest.fixture
async def keys(store):
    return Keys(layout.unpack_metadata(await store.get(layout.metadata_key("shop"))).uid)


async def assert_found(store, writes, expected):
    """The damage is reported, and is then undone."""
    before = {key: await store.get(key) for key in writes}
    await store.commit(writes, {})
    found = await problems(store)
    assert any(expected in problem for problem in found), (expected, found)
    await store.commit(before, {})


async def first(store, prefix):
    return (await store.scan(*prefix_range(prefix), 1))[0]


async def test_missing_rows(store, keys):
    for prefix, expected in [
        (layout.FORMAT_KEY, "format"),
        (layout.UUID_KEY, "no uuid"),
        (layout.metadata_key("shop"), "not listed"),
        (keys.state, "counts are missing"),
        (keys.top("merged"), "orphan key in its history"),
        (keys.top("keyed"), "the count 'live' is 8"),
        (keys.top("deleted"), "the feed has a stray row"),
        (keys.changes, "the feed does not show"),
        (keys.conflicts, "not in the conflict index"),
        (keys.revision("merged", "1-"), "the arrival index has a stray row"),
        (keys.revision("joined", "2-"), "the head 2-"),
        (keys.arrival("merged", 1), "no place of its own"),
        (keys.receipt("keyed", ""), "no receipt"),
        (keys.blobs, "which is not stored"),
        (keys.blobs, "it has a pin, but"),
        (keys.blobs, "it has a use by 'files'"),
        (keys.pins, "no pin"),
        (keys.all_uses, "use is not on record"),
    ]:
        await assert_found(store, {(await first(store, prefix))[0]: None}, expected)
    assert await problems(store) == []


async def test_stray_rows(store, keys):
    listing = await store.get(layout.metadata_key("shop"))
    top = layout.unpack_top(await store.get(keys.top("merged"))).kept
    for key, value, expected in [
        (b"?", b"", "orphan key b'?'"),
        (keys.all + b"?", b"", "shop: orphan key"),
        (keys.history("merged") + b"?", b"", "orphan key in its history"),
        (keys.trash, b"", "marked for removal"),
        (layout.metadata_key("twin"), listing, "shares its keys"),
        (keys.conflict("merged"), b"", "the conflict index has a stray row"),
        (keys.receipt("merged", "k"), b"1-a", "stray receipt"),
        (keys.purge(9), b"a", "log of purges"),
        (keys.revision("merged", top.revision.id), layout.pack(top), "also filed"),
        (keys.revision("merged", "1-a"), layout.pack(top), "is filed as 1-a"),
        (keys.base("merged", frozenset("a")), layout.pack(top.revision), "other heads"),
    ]:
        await assert_found(store, {key: value}, expected)


async def test_unreadable_values(store, keys):
    prefixes = (layout.METADATA, keys.state, keys.tops, keys.changes, keys.locals, keys.blobs)
    stored = [(await first(store, prefix))[0] for prefix in (*prefixes, keys.histories)]
    for key in (*stored, keys.expected("a"), keys.loose_file("a"), keys.secrets("merged")):
        await assert_found(store, {key: b"\xc1"}, "cannot be read")


async def test_wrong_tops(store, keys):
    top = layout.unpack_top(await store.get(key := keys.top("clashed")))

    def having(**fields):
        return replace(top, kept=replace(top.kept, revision=replace(top.kept.revision, **fields)))

    for wrong, expected in [
        (replace(top, seq=999), "its sequence number is 999"),
        (replace(top, arrivals=1), "given out"),
        (having(parents=("9-a",)), "generation"),
        (having(body=None), "has no body"),
        (having(body=b"[]"), "not an object"),
        (having(body=b"{"), "cannot be read"),
        (having(body=b"{}"), "the count 'live_bytes'"),
        (
            having(conflicts=top.kept.revision.conflicts.json.replace(b"/", b"/a/")),
            "does not apply",
        ),
    ]:
        await assert_found(store, {key: layout.pack(wrong)}, expected)


async def test_damaged_files(store, keys, directory):
    [path] = directory.glob("files/*/*")
    await assert_found(store, {keys.loose_file(path.name): layout.pack(0)}, "as loose")
    path.write_bytes(path.read_bytes()[::-1])
    await assert_found(store, {}, "do not match")
    path.write_bytes(b"short")
    await assert_found(store, {}, "shorter")
    path.unlink()
    await assert_found(store, {}, "is gone")


async def test_a_database_that_is_being_removed_is_no_problem(store, keys):
    await store.commit({layout.metadata_key("shop"): None, keys.state: None, keys.trash: b""}, {})
    assert await problems(store) == []


async def test_the_command_prints_a_line_for_each_problem(directory, capsys):
    next(directory.glob("files/*/*")).unlink()
    assert await asyncio.to_thread(main, ["check", "--data", str(directory)]) == 1
    [line] = capsys.readouterr().out.splitlines()
    assert line.startswith("shop: attachment md5-")


def test_the_command_creates_nothing(tmp_path):
    assert [main(["check", "--data", str(each)]) for each in (tmp_path, tmp_path / "a")] == [2, 2]
    assert list(tmp_path.iterdir()) == []
