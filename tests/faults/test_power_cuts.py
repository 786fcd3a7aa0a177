"""Writes survive a power cut: whatever a file gained after its last sync is dropped or torn."""

import os
import random
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest

from tests.faults.load import (
    Load,
    assert_acknowledged_writes_are_stored,
    assert_feed_agrees,
    attachment,
)
from tests.processes import Server, require

ROUNDS = int(os.environ.get("POWER_CUTS", "3"))
PLACES = [".log", "MANIFEST", "/files/", ".log", ".ldb"]
SECTOR = 512


def with_holes(dice, synced, tail):
    edges = [0, *range(SECTOR - synced % SECTOR, len(tail), SECTOR), len(tail)]
    sectors = [tail[start:stop] for start, stop in pairwise(edges)]
    return b"".join(dice.choice([sector, bytes(len(sector))]) for sector in sectors)


TEARS = [
    with_holes,
    lambda dice, _, tail: dice.randbytes(len(tail)),
    lambda dice, _, tail: tail[: dice.randrange(len(tail))].ljust(len(tail), b"\0"),
    lambda dice, _, tail: tail[: dice.randrange(len(tail))],
    lambda dice, _, tail: bytes(len(tail)),
    lambda dice, _, tail: b"",
]


class PoweredServer(Server):
    """`kill` cuts the power just before a sync of `place`, if one comes soon."""

    def __init__(self, directory):
        library, source = directory / "power_cut.so", Path(__file__).with_name("power_cut.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
        env = {"LD_PRELOAD": str(library), "POWER_DIRECTORY": str(directory)}
        super().__init__(directory, env=env)
        self._cut, self._synced = directory / "cut", directory / "synced"
        self.place = None

    def start(self):
        """What the last cut left is on the disk."""
        self._cut.unlink(missing_ok=True)
        self._synced.write_text("".join(f"{each.stat().st_size} {each}\n" for each in self.files()))
        super().start()

    def kill(self):
        if self.place:
            self._cut.write_text(self.place)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(2)
        self.place = None
        super().kill()

    def files(self):
        # CURRENT was synced under another name, and LOG is only LevelDB's diary.
        paths = sorted(self.data.resolve().rglob("*"))
        return [each for each in paths if each.is_file() and each.stem not in ("CURRENT", "LOG")]

    def tear(self, dice, how):
        """Returns the kinds of file that had something to lose."""
        notes = (line.split(" ", 1) for line in self._synced.read_text().splitlines())
        sizes, kinds = {Path(path): int(size) for size, path in notes}, set()
        for path in self.files():
            synced = sizes.get(path, 0)
            if path.stat().st_size > synced:
                data = path.read_bytes()
                path.write_bytes(data[:synced] + how(dice, synced, data[synced:]))
                kinds |= {place for place in PLACES if place in str(path)}
        return kinds


@pytest.mark.skipif(sys.platform != "linux", reason="it needs LD_PRELOAD and /proc")
def test_a_power_cut_loses_no_acknowledged_write(tmp_path):
    require("cc")
    torn = Counter()
    with PoweredServer(tmp_path) as server:
        server.call("PUT", "/db")
        load = Load(server)
        for cut in range(ROUNDS):
            earlier, server.place = set(load.attached), PLACES[cut % len(PLACES)]
            load.run_until_killed(cut)
            torn.update(server.tear(random.Random(cut), TEARS[cut % len(TEARS)]))
            server.start()

            rows = server.call("GET", "/db/_all_docs?include_docs=true")["rows"]
            stored = {row["id"]: row["doc"] for row in rows}
            assert_acknowledged_writes_are_stored(load, stored)
            assert_feed_agrees(server, stored, load.deleted)
            for doc_id in load.attached - earlier if cut < ROUNDS - 1 else load.attached:
                assert server.ask("GET", f"/db/{doc_id}/file") == (200, attachment(doc_id))
        server.stop()
        server.check()
    assert "Traceback" not in server.log
    assert torn[".log"], "no cut came while a write was under way"
    print(f"{len(load.documents)} documents, {len(load.attached)} attachments; torn: {dict(torn)}")
