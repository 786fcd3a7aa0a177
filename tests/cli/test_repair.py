"""`sofadb repair`."""

import asyncio
import json
import os
import random
import shutil
from pathlib import Path

import pytest

from sofadb.cli.main import main
from sofadb.database import layout
from sofadb.storage.leveldb.store import LevelStore
from tests.disks import find, flip, log_of, manifest_of, noise, overwrite, tree
from tests.http.client import agree
from tests.http.couch import attach, files_of
from tests.test_format import DATA

pytestmark = pytest.mark.leveldb

ROUNDS = int(os.environ.get("REPAIRS", "4"))
PHOTO = random.Random(1).randbytes(100_000)
IDS = [f"doc-{number}" for number in range(8)]


def text(doc_id, version):
    return noise((doc_id, version), 5000)


class Scene:
    """A server with a peer. Versions 1 and 2 are each in a table, and 3 is in the log."""

    def __init__(self, start_server, capsys):
        self._start_server, self._capsys = start_server, capsys

    async def start(self, **settings):
        self.server = await self._start_server(**settings)
        self.data, self.db = Path(self.server.data), self.server.database("db")

    async def set_up(self):
        await self.start()
        await self.server.create_database("db")
        await self.db.put("_local/mine", {"n": 1})
        await self.db.put("_local/pouch", {"session_id": "s", "history": [], "last_seq": 3})
        await self.db.fork("forked", {"n": 0}, {"n": 1}, {"n": 2})
        await self.db.fork("clashing", {}, *({"text": text("clashing", n)} for n in range(4)))
        await self.db.remove("gone", await self.db.write("gone", {}))
        await attach(self.db, "album/small", b"small", await self.db.write("album", {"n": 1}))
        await attach(self.db, "album/photo", PHOTO, await self.db.top("album"))
        for doc_id in IDS:
            await self.db.write(doc_id, {"text": text(doc_id, 1)})
        for version, ids in [(2, IDS), (3, IDS[5:])]:
            await self.server.stop()
            await self.start(**self.server.settings)
            for doc_id in ids:
                await self.db.edit(doc_id, text=text(doc_id, version))
        self.other = await self._start_server()
        self.peer = await self.other.create_database("db")
        await self.replicate(self.db, self.peer)
        await self.replicate(self.peer, self.db)
        self.tops, self.seq = await self.db.tops(), await self.db.update_seq()
        self.uuid = (await self.server.get())["uuid"]
        await self.server.stop()

    async def replicate(self, source, target):
        answer = await self.other.post("_replicate", {"source": source.url, "target": target.url})
        assert not answer["summary"]["failures"], answer

    async def repair(self):
        """Returns the lines that it printed. The original must be kept as it was."""
        before = tree(self.data)
        self._capsys.readouterr()
        assert await sofadb("repair", "--data", str(self.data)) == 0
        (self.kept,) = self.data.parent.glob(f"{self.data.name}.*")
        lines = self._capsys.readouterr().out
        assert (self.kept / "lost.txt").read_text() == lines
        assert tree(self.kept).items() >= before.items()
        await self.start(**self.server.settings)
        return lines.splitlines()

    async def changed(self):
        tops = await self.db.tops()
        return {doc_id for doc_id, rev in self.tops.items() if tops.get(doc_id) != rev}

    async def assert_refilled(self):
        await self.replicate(self.db, self.peer)
        await self.replicate(self.peer, self.db)
        assert await self.db.tops() == self.tops and await agree(self.db, self.peer)
        assert await files_of(self.db, "album") == {"small": b"small", "photo": PHOTO}


def sofadb(*arguments):
    return asyncio.to_thread(main, arguments)


def named(lines):
    return {line.split("'")[1] for line in lines if ": document '" in line}


@pytest.fixture
async def scene(start_server, capsys):
    scene = Scene(start_server, capsys)
    await scene.set_up()
    return scene


async def test_sound_data_comes_through_whole_as_a_new_replica(scene):
    assert await scene.repair() == []
    for doc_id in scene.tops:
        assert await scene.db.record(doc_id) == await scene.peer.record(doc_id)
    assert await scene.db.data("doc-0", rev=(await scene.db.history("doc-0"))[-1]["rev"]) == {
        "text": text("doc-0", 1)
    }
    assert (await scene.server.get())["uuid"] != scene.uuid
    assert [await scene.db.has(f"_local/{name}") for name in ("mine", "pouch")] == [True, False]
    assert len((await scene.db.get("_changes", since=scene.seq))["results"]) == len(scene.tops)


async def test_a_document_that_goes_back_is_named_and_peers_bring_it_forward(scene):
    flip(*find(scene.data, text("doc-2", 2)))
    lines = await scene.repair()
    assert await scene.changed() == {"doc-2"}
    (line,) = [line for line in lines if "'doc-2'" in line]
    assert "outdated" in line and scene.tops["doc-2"] in line
    assert await scene.db.data("doc-2") == {"text": text("doc-2", 1)}
    await scene.assert_refilled()


async def test_a_write_lost_from_the_log_is_named_and_later_ones_are_kept(scene):
    flip(*find(scene.data, text("doc-6", 3), "leveldb/*.log"))
    assert await sofadb("check", "--data", str(scene.data)) == 1
    assert named(await scene.repair()) == await scene.changed() == {"doc-6"}
    await scene.assert_refilled()


async def test_the_data_beside_a_lost_attachment_is_set_aside(scene):
    flip(next(scene.data.glob("files/*/*")), 50_000)
    assert named(await scene.repair()) == await scene.changed() == {"album"}
    assert await files_of(scene.db, "album") == {"small": b"small"}
    aside = json.loads((scene.kept / "lost.jsonl").read_text())
    assert (aside["db"], aside["doc"]["_rev"]) == ("db", scene.tops["album"])
    await scene.assert_refilled()


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: overwrite(path, -20, bytes(20))])
async def test_a_lost_manifest_loses_no_document(scene, harm):
    harm(manifest_of(scene.data))
    assert not named(await scene.repair()) and not await scene.changed()


async def test_a_database_whose_listing_is_lost_is_kept_for_admins(scene):
    store = await LevelStore.open(scene.data)
    await store.commit({layout.metadata_key("db"): None}, {})
    await store.close()
    (line,) = await scene.repair()
    found = scene.server.database(line.partition(":")[0])
    assert await found.tops() == scene.tops
    assert (await found.get("_security"))["members"]["roles"] == ["_admin"]


@pytest.mark.parametrize("seed", range(ROUNDS))
async def test_any_damage_is_told_and_peers_make_it_good(scene, seed):
    dice = random.Random(seed)
    files = [*sorted(scene.data.glob("leveldb/*.ldb")), log_of(scene.data)]
    for path in dice.sample(files, dice.choice([1, 1, 2])):
        size = path.stat().st_size
        if (kind := dice.random()) < 0.15:
            path.unlink()
        elif kind < 0.5:
            overwrite(path, dice.randrange(size - 4096), bytes(4096))
        else:
            for _ in range(dice.choice([1, 5])):
                flip(path, dice.randrange(size))
    lines = await scene.repair()
    if "db" not in (await scene.server.get("_all_dbs")).body:
        assert any("its name and settings are lost" in line for line in lines)
        await scene.server.create_database("db")
    elif unnamed := await scene.changed() - named(lines):
        told = (f"lost with their ids: {len(unnamed)}", "not listed", "any document")
        assert any(words in line for words in told for line in lines), lines
    await scene.assert_refilled()


async def test_a_top_that_lost_a_conflict_entry_is_set_aside(scene):
    store = await LevelStore.open(scene.data)
    keys = layout.Keys(layout.unpack_metadata(await store.get(layout.metadata_key("db"))).uid)
    top = layout.unpack_top(await store.get(keys.top("clashing")))
    assert top.lacks_entries
    await store.commit({keys.entry("clashing", top.kept.revision.conflicts[0]): None}, {})
    await store.close()
    assert named(await scene.repair()) == await scene.changed() == {"clashing"}
    assert scene.tops["clashing"] in (scene.kept / "lost.jsonl").read_text()
    await scene.assert_refilled()


@pytest.mark.parametrize("archive", sorted(DATA.glob("*.tar.gz")), ids=lambda path: path.name)
async def test_every_released_format_is_repaired_whole(archive, tmp_path, capsys):
    shutil.unpack_archive(archive, tmp_path / "unpacked")
    (data,) = (path.parent for path in tmp_path.rglob("leveldb"))
    assert await sofadb("repair", "--data", str(data)) == 0
    assert "nothing was lost" in capsys.readouterr().err


async def test_what_cannot_be_repaired_is_left_alone(server, db, tmp_path, capsys):
    shutil.copytree(server.data, tmp_path / "newer")
    store = await LevelStore.open(tmp_path / "newer")
    await store.commit({layout.FORMAT_KEY: b"99"}, {})
    await store.close()
    before = sorted(tmp_path.iterdir())
    for path, why in [
        (server.data, "in use"),
        (tmp_path / "absent", "not a data directory"),
        (tmp_path / "newer", "newer version"),
    ]:
        assert await sofadb("repair", "--data", str(path)) == 2
        assert why in capsys.readouterr().err
    assert sorted(tmp_path.iterdir()) == before
