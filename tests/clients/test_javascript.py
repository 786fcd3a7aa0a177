"""PouchDB, nano and couchbackup. The scenes, and what they assert, are in the .js files here."""

import re
import subprocess

import pytest

from tests.node import CLIENTS, node_modules
from tests.processes import PATIENCE


def scenes_in(file: str) -> list[str]:
    return re.findall(r"^exports\.(\w+)", (CLIENTS / file).read_text(), re.MULTILINE)


SCENES = [
    (file, scene)
    for file in ("sync.js", "branches.js", "deletes.js", "pushes.js", "tools.js", "queries.js")
    for scene in scenes_in(file)
]


def play(*arguments: str) -> subprocess.CompletedProcess[str]:
    node_modules()
    command = ["node", "stage.js", *arguments]
    return subprocess.run(command, cwd=CLIENTS, capture_output=True, text=True, timeout=PATIENCE)


@pytest.mark.parametrize(("file", "scene"), SCENES)
def test_scene(urls, file, scene):
    played = play(file, scene, *urls)
    assert played.returncode == 0, played.stderr


@pytest.mark.parametrize("seed", range(2))
def test_a_classic_database_keeps_the_leaves_that_pouchdb_does(urls, seed):
    played = play("classic.js", "same_leaves", urls[0], str(seed))
    assert played.returncode == 0, played.stdout + played.stderr


@pytest.mark.parametrize(
    ("scene", "seed"), [("one_server", 28), *(("two_servers", n) for n in (8, 40, 235, 488))]
)
def test_runs_that_are_hard_on_the_promises(urls, scene, seed):
    played = play("random.js", scene, *urls, str(seed), "1")
    assert played.returncode == 0, played.stdout + played.stderr


@pytest.mark.parametrize("scene", ["one_server", "two_servers"])
def test_random_runs_keep_the_promises(urls, scene):
    played = play("random.js", scene, *urls, "0", "4")
    assert played.returncode == 0, played.stdout + played.stderr
