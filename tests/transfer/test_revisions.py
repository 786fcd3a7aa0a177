"""Dumps with revisions, with and without `--keep-revisions`."""

import json
import subprocess
import sys

import pytest

from sofadb.cli.main import main
from tests.node import CLIENTS, node_modules
from tests.processes import PATIENCE, Server

HEADER = {"name": "@cloudant/couchbackup", "version": "2.11.0", "mode": "full"}
KINDS = ["merging", "classic"]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("revisions")) as server:
        yield server


def leaf(doc_id, line, **data):
    """`line` has a letter for each revision, the newest first."""
    revisions = {"start": len(line), "ids": [letter * 32 for letter in line]}
    return {"_id": doc_id, "_rev": f"{len(line)}-{line[0] * 32}", "_revisions": revisions, **data}


class Target:
    def __init__(self, place, folder, capsys):
        self.place, self.file, self.capsys = place, folder / "dump", capsys

    def load(self, docs, *flags):
        self.file.write_text(f"{json.dumps(HEADER)}\n{json.dumps(docs)}\n")
        main(["import", *self.place, str(self.file), "--json", *flags])
        self.summary = json.loads(self.capsys.readouterr().out)
        return {key: n for key, n in self.summary.items() if type(n) is int and n}

    def export(self):
        main(["export", *self.place])
        return [json.loads(line) for line in self.capsys.readouterr().out.splitlines()]


@pytest.fixture(params=[*KINDS, "directory"])
def target(request, live, tmp_path, capsys):
    if request.param == "directory":
        return Target(["--data", str(tmp_path / "data"), "shop"], tmp_path, capsys)
    live.call("PUT", f"/{tmp_path.name}?kind={request.param}")
    return Target([f"{live.url}/{tmp_path.name}"], tmp_path, capsys)


@pytest.mark.parametrize("kind", KINDS)
def test_pouchdb_goes_on_syncing_after_a_move_by_couchbackup(live, kind):
    node_modules()
    scene = ["moves.js", "devices_go_on_syncing", live.url, kind, sys.executable]
    played = subprocess.run(
        ["node", "stage.js", *scene], cwd=CLIENTS, capture_output=True, text=True, timeout=PATIENCE
    )
    assert played.returncode == 0, played.stderr


def test_only_winners_are_imported_as_data(target):
    docs = [leaf("a", "ca", n=1), leaf("a", "ba", n=2), leaf("a", "eda", _deleted=True)]
    docs += [leaf("b", "a"), leaf("b", "ba", _deleted=True)]
    assert target.load(docs) == {"created": 1, "unchanged": 1}
    assert [(doc["_id"], doc["n"]) for doc in target.export()] == [("a", 1)]
    assert "only the winner" in " ".join(target.summary["assumed"])


def test_revisions_are_kept_once_and_a_later_dump_follows_on(target):
    files = {"f": {"content_type": "text/plain", "data": "aGk="}}
    docs = [
        leaf("a", "dca", _deleted=True),
        leaf("a", "ba", n=1),
        leaf("b", "a", _attachments=files),
    ]
    assert target.load(docs, "--keep-revisions") == {"created": 2}
    assert target.load(docs, "--keep-revisions") == {"unchanged": 2}
    a, b = target.export()
    assert (a["_rev"], b["_attachments"]["f"]["data"]) == (docs[1]["_rev"], "aGk=")
    assert target.load([later := leaf("a", "eba", n=2)], "--keep-revisions") == {"updated": 1}
    assert target.export()[0] == {"_id": "a", "_rev": later["_rev"], "n": 2}


def test_what_cannot_be_kept_is_rejected_alone(target):
    target.load([leaf("a", "a", n=1)], "--keep-revisions")
    stub = {"f": {"stub": True, "digest": "md5-AAAAAAAAAAAAAAAAAAAAAA==", "revpos": 1}}
    bad = [leaf("a", "a", n=2), {"_id": "b"}, {"_id": "c", "_rev": "x"}, leaf("_d", "a")]
    bad += [leaf("e", "a", _x=1), leaf("f", "a", _attachments=stub), leaf("g", "a", _revisions=1)]
    assert target.load([*bad, leaf("z", "a")], "--keep-revisions") == {"created": 1, "rejected": 7}
    assert [doc["_id"] for doc in target.export()] == ["a", "z"]


@pytest.mark.parametrize("flags", [(), ("--keep-revisions",)])
def test_attachments_from_couchbackup_keep_their_types(target, flags):
    whole = leaf("a", "a", _attachments={"f": {"contentType": "text/plain", "data": "aGk="}})
    stub = leaf("b", "a", _attachments={"f": {"contentType": "text/plain", "stub": True}})
    assert target.load([whole, stub], *flags) == {"created": 1, "rejected": 1}
    assert "--no-attachments" in target.summary["rejections"][0]["reason"]
    assert target.export()[0]["_attachments"]["f"]["content_type"] == "text/plain"
