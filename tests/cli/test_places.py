"""The commands on a data directory."""

import asyncio
import json
from pathlib import Path

import pytest

import sofadb
from sofadb.cli.main import main

FILES = {"a.txt": {"content_type": "text/plain", "data": "aGk="}}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        assert main([*line.split(), "--data", "d"]) == code
        return "".join(capsys.readouterr())

    return run


def load(run, name, *docs):
    Path("in.json").write_text(json.dumps(docs))
    return run(f"import {name} in.json")


def test_documents_go_in_clash_are_resolved_and_come_out(run):
    load(run, "notes", {"_id": "a/b", "tags": [0], "_attachments": FILES})
    doc = json.loads(run("export notes"))
    assert doc["_attachments"]["a.txt"]["data"] == "aGk="
    assert "1 updated, 1 merged" in load(run, "notes", *(doc | {"tags": [0, n]} for n in (1, 2)))
    assert "other:   [0,1]" in run("conflicts notes", 1)
    assert '"/tags" = "list"' in run("advise notes")
    assert "resolved 1 entry" in run("resolve notes/a%2Fb --take")
    assert "+ /tags/1: 1" in run("log notes/a/b -n 1")


def test_a_script_that_failed_in_a_replication_is_named(run):
    Path("total.py").write_text("def merge(base, older, newer, context):\n    return 1 / 0\n")
    load(run, "one", {"_id": "a", "n": 0})
    doc = json.loads(run("export one"))
    run("policy add-script one total.py")
    run("replicate one two --create-target")
    for name in ("one", "two"):
        load(run, name, doc | {"n": name})
    run("replicate one two --both")
    assert "script:  total: ZeroDivisionError" in run("conflicts two", 1)


@pytest.mark.parametrize(
    "line", ["conflicts a", "log a/b", "export a", "replicate a b --create-target", "import a no"]
)
def test_a_mistyped_directory_is_not_created(run, line):
    run(line, 2)
    assert not Path("d").exists()


async def test_mistakes_are_explained(run):
    async with sofadb.open("d"):
        assert "give the database's URL" in await asyncio.to_thread(run, "conflicts a", 2)
    for line, hint in {
        "conflicts a": "a in d: Database does not exist",
        "log a": "names no document",
        "export http://ann:secret@127.0.0.1:1/a": "in place of its URL",
    }.items():
        text = await asyncio.to_thread(run, line, 2)
        assert hint in text and "secret" not in text
