"""`sofadb import` and `sofadb export`, against a real server."""

import io
import json
import uuid
from pathlib import Path

import pytest

from sofadb.cli.main import main
from tests.cli.screen import on_terminal
from tests.processes import Server

FILES = {"a.txt": {"content_type": "text/plain", "data": "aGk="}}


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("import")) as server:
        yield server


class Shop:
    """A database that does not exist yet, and the two commands on it."""

    def __init__(self, server, capsys):
        self.server, self.capsys = server, capsys
        self.path = f"/db{uuid.uuid4().hex}"
        self.url = server.url + self.path

    def load(self, docs, *flags, name="in.jsonl"):
        """The counts that are not zero. The exit code must agree with them."""
        Path(name).write_text(docs if isinstance(docs, str) else "\n".join(map(json.dumps, docs)))
        code = main(["import", self.url, name, "--json", *flags])
        summary = json.loads(self.capsys.readouterr().out)
        assert code == (2 if summary["error"] else 1 if summary["rejected"] else 0)
        self.rejections, self.assumed = summary.pop("rejections"), summary.pop("assumed")
        return {key: value for key, value in summary.items() if value}

    def export(self, *flags):
        assert main(["export", self.url, *flags]) == 0
        return [json.loads(line) for line in self.capsys.readouterr().out.splitlines()]

    def get(self, path=""):
        return self.server.call("GET", f"{self.path}/{path}")

    def put(self, doc, **changes):
        self.server.call("POST", f"{self.path}?keep_conflicts=true", doc | changes)


@pytest.fixture
def shop(live, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shop(live, capsys)


def test_importing_again_writes_nothing(shop):
    table = "sku,name\n" + "".join(f"{n:04},Tea\n" for n in range(1200))
    assert shop.load(table, "--id-field", "sku", name="a.csv") == {"created": 1200}
    before = shop.get()["update_seq"]
    assert shop.load(table, "--id-field", "sku", name="a.csv") == {"unchanged": 1200}
    assert (shop.get()["update_seq"], shop.get("0007")["sku"]) == (before, "0007")


def test_rows_without_ids_keep_their_order(shop):
    for start in (0, 700):
        shop.load([{"n": n} for n in range(start, start + 700)])
    assert [doc["n"] for doc in shop.export()] == list(range(1400))


def test_an_id_may_be_in_a_renamed_column_or_a_property(shop):
    assert shop.load("_uuid,uuid\na,b", "--id-field", "_uuid", name="a.csv") == {"created": 1}
    assert "'_uuid' is renamed to 'uuid_'" in shop.assumed[0]
    feature = {"type": "Feature", "id": 1, "geometry": None, "properties": {"code": 7}}
    places = {"type": "FeatureCollection", "features": [feature]}
    assert shop.load([places], "--id-field", "code", name="a.json") == {"created": 1}
    assert [doc["_id"] for doc in shop.export()] == ["7", "a"]


def test_a_wrapper_stays_whole_until_its_rows_are_named(shop):
    wrapper = [{"data": {"a/b": [{"_id": "a"}, {"_id": "b"}]}}]
    assert shop.load(wrapper, name="a.json") == {"created": 1, "without_id": 1}
    assert shop.assumed[0].endswith("--rows '/data/a~1b'")
    assert shop.load(wrapper, "--rows", "/data/a~1b", name="a.json") == {"created": 2}


def test_rejected_rows_have_their_lines_and_the_rest_goes_in(shop):
    docs = [{"_id": "a"}, {"_id": "_b"}, [], {"_x": 1}, {"_id": "a", "n": 1}, {"_id": 5}, {}]
    assert shop.load(docs) == {"created": 3, "rejected": 4, "without_id": 1}
    assert [each["line"] for each in shop.rejections] == [2, 3, 4, 5]


def test_rows_above_a_break_go_in(shop):
    summary = shop.load('[{"_id":"a"},\n{"_id":', name="cut.json")
    assert summary["created"] == 1
    assert summary["error"].startswith("cut.json: line 2")


def test_an_unreadable_file_creates_no_database(shop):
    assert "--header-line" in shop.load("1,2\n3,4", name="a.csv")["error"]
    assert shop.server.ask("GET", shop.path)[0] == 404


def test_a_row_without_a_base_replaces_only_when_asked(shop):
    shop.load([{"_id": "a", "n": 1, "_attachments": FILES}])
    row = [{"_id": "a", "n": True}]
    assert shop.load(row) == {"rejected": 1}
    assert shop.load(row, "--existing", "skip") == {"skipped": 1}
    assert shop.load(row, "--existing", "replace") == {"updated": 1}
    assert shop.load(row) == {"unchanged": 1}
    assert (shop.get("a")["n"], list(shop.get("a")["_attachments"])) == (True, ["a.txt"])


def test_an_export_fills_an_empty_database(shop, live, capsys):
    shop.load([{"_id": "a/é", "n": 2**70 + 1, "_attachments": FILES}, {"_id": "_design/x"}])
    docs, other = shop.export(), Shop(live, capsys)
    assert other.load(docs) == {"created": 2}
    assert other.load(docs) == {"unchanged": 2}
    copy = other.export()[1]
    assert (copy["n"], copy["_attachments"]["a.txt"]["data"]) == (2**70 + 1, "aGk=")


def test_attachments_that_were_left_out_are_not_lost_silently(shop, live, capsys):
    shop.load([{"_id": "a", "_attachments": FILES}])
    docs, other = shop.export("--no-attachments"), Shop(live, capsys)
    assert shop.load(docs) == {"unchanged": 1}
    assert other.load(docs) == {"rejected": 1}
    assert "--no-attachments" in other.rejections[0]["reason"]
    assert other.load(docs, "--no-attachments") == {"created": 1}


def test_an_edited_export_merges_once_and_keeps_conflicts(shop):
    shop.load([{"_id": name, "title": "0"} for name in "abcd"])
    for first in shop.export():
        shop.put(first, title="1")
        shop.put(first, title="2")
    a, b, c, d = shop.export()
    shop.put(a, theirs=1)
    shop.put(b, theirs=1)
    edited = [a | {"mine": 1}, b, c | {"mine": 1}, d | {"_deleted": True}]
    assert shop.load(edited) == {"merged": 1, "with_conflicts": 1, "unchanged": 1, "updated": 2}
    assert (shop.get("a")["mine"], shop.get("a")["theirs"]) == (1, 1)
    assert [len(doc["_conflict_diffs"]) for doc in shop.export()] == [1, 1, 1]
    shop.put(shop.get("c"), mine=2)
    before = shop.export()
    assert shop.load(edited) == {"unchanged": 4}
    assert shop.export() == before


def test_standard_input_and_an_output_file(shop, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b'[{"_id":"a"}]')))
    assert main(["import", shop.url, "-"]) == 0
    assert main(["export", shop.url, "-o", "out"]) == 0
    assert main(["export", shop.url + "x", "-o", "out"]) == 2
    assert [json.loads(path.read_text())["_id"] for path in Path().iterdir()] == ["a"]


async def test_an_import_draws_a_bar_and_clears_it_for_each_line(shop):
    Path("in.jsonl").write_text('{"_id":"a"}\n[]\n')
    async with on_terminal("import", shop.url, "in.jsonl", TQDM_MININTERVAL="0") as screen:
        code, shown = await screen.ended()
    assert code == 1 and "100%" in shown and " bytes/s" in shown
    assert [line.rpartition("\r")[2] for line in shown.split("\r\n")] == [
        "rejected: line 2: the row is not a JSON object: []",
        "1 created, 0 updated, 0 merged, 0 unchanged, 0 skipped, 1 rejected",
        "",
    ]


async def test_no_bar_runs_into_an_export_to_the_terminal(db):
    rev = await db.write("a", {})
    async with on_terminal("export", db.url) as screen:
        assert await screen.ended() == (0, f'{{"_id":"a","_rev":"{rev}"}}\r\n')


@pytest.mark.parametrize("files", [{}, {"_attachments": FILES}])
def test_entries_in_a_conflict_field_are_not_exported_as_data(shop, files):
    shop.load([{"_id": "_design/merge", "conflict_field": "clashes"}, {"_id": "A", **files}])
    doc = shop.get("A")
    for n in (1, 2):
        shop.put(doc, n=n)
    rows, doc = shop.export(), shop.get("A")
    assert (rows[0]["_conflict_diffs"], "clashes" in rows[0]) == (doc["clashes"], False)
    assert shop.load(rows) == {"unchanged": 2}
    assert shop.load([doc]) == {"unchanged": 1}
    copy = Shop(shop.server, shop.capsys)
    assert copy.load(rows) == {"created": 2, "conflicts_left_out": 1}
    assert "clashes" not in copy.get("A")
