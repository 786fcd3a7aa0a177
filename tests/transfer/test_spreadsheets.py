"""Exporting a table, editing it, and importing it again, against a real server."""

import json
import random
from functools import partial
from pathlib import Path

import openpyxl
import pytest

from sofadb.cli.main import main
from sofadb.merge.values import same
from sofadb.transfer.sheets import columns, writing
from sofadb.transfer.sheets.cells import is_marked
from tests.cli.screen import on_terminal
from tests.processes import Server
from tests.transfer.sheets import Shop, edit, libreoffice, read

FILES = {"a.txt": {"content_type": "text/plain", "data": "aGk="}}
TEA = {"name": "Tea", "price": 4.5, "zip": "01234", "sold": True, "at": {"city": "Oslo"}}
FORMULAS = ["=1+1", "+47 123", "-x", "@SUM(A1)", "\t=1", " =1", "'=1", "a;=1+1", '=T("a")']
TEXTS = [
    *FORMULAS,
    *["007", "'007", "'tis", "true", "TRUE", "null", "1.0", "1.10", "1e5", "12E3", "1,000", " 5 "],
    *["12345678901234567890", "5%", "$5", "(5)", "5-", ".5", "#N/A", "[1]", "{}", '"a"', '""'],
    *["2024-01-05", "2024-01-05T10:00:33.123456", "2024-01-05T10:00:33Z", "2024-01-05 10:00"],
    *["1/2", "1/2/2024", "Jan 5, 2024", "MAR1", "9:30", "25:30", "a.b", "a. b", "a.", "a\\.b"],
    *["a\nb", "a\r\nb", "a\rb", "a\n", "\na", "a\tb", " a ", " ", "é😀", "a\x00b", '"a\\u0000"'],
    *["_x0041_", "<r>a</r>", "\ufeffa", "a\u2028b", 'a,"b"'],
]
NUMBERS = [0, -5, 1.0, 1e5, 0.1 + 0.2, 1e-7, 1e300, 2**53 + 1, 2**70, 1234567890123456, 1 / 3e4]
VALUES = [*TEXTS, *NUMBERS, "", None, True, False, [], {}, [1, "é", {"a": None}], {"b": {"c": 1}}]
KEYS = [text for text in [*TEXTS, ""] if not text.startswith("_")]
UTF_8_CSV = "csv:Text - txt - csv (StarCalc):44,34,76"
DETECTING = "CSV:44,34,76,1,,1033,false,true"
"""With "detect special numbers", LibreOffice rewrites about as much as Excel does."""

both = pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
kinds = pytest.mark.parametrize("kind", ["merging", "classic"])


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("sheets")) as server:
        yield server


@pytest.fixture(scope="module")
def calc(tmp_path_factory):
    return partial(libreoffice, tmp_path_factory.mktemp("profile"))


@pytest.fixture
def shop_of(live, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return partial(Shop, live, capsys)


def teas(ids):
    return [{"_id": doc_id, **TEA} for doc_id in ids]


def awkward():
    docs = [{"_id": f"v{n}", "note": "old", "v": value} for n, value in enumerate(VALUES)]
    docs += [{"_id": key, "note": "old"} for key in [*filter(None, KEYS), "7"]]
    return [*docs, {"_id": "keys", "_attachments": FILES, **{key: {key: 1} for key in KEYS}}]


def test_in_a_workbook_text_that_loses_its_zeros_is_an_edit(shop_of):
    shop = shop_of(teas("ab"))
    shop.export("a.xlsx")
    edit("a.xlsx", {"a": {"zip": "1234"}, "b": {"zip": 1234}})

    shop.load("a.xlsx")

    assert [doc["zip"] for doc in shop.data().values()] == ["1234", "01234"]


def test_what_a_csv_file_looks_like(shop_of, capsys):
    docs = [{"_id": "007", **TEA, "a.b": [1], "_attachments": FILES}, {"_id": "_design/x"}]
    shop = shop_of([*docs, {"_id": "b", "name": "=1+1", "price": -1, "at": {"no": None}}])
    revs = [doc["_rev"] for doc in shop.docs().values()]
    text = (
        "_id,_rev,name,price,zip,sold,at.city,at.no,a\\.b\r\n"
        f'\'007,{revs[0]},Tea,4.5,"01234",true,Oslo,,[1]\r\n'
        f"b,{revs[2]},'=1+1,-1,,,,,\r\n"
    )
    assert shop.export("a.CSV") == "attachments left out: 1\n"
    assert Path("a.CSV").read_bytes() == text.encode("utf-8-sig")
    assert main(["export", shop.url, "--format", "tsv"]) == 0
    assert capsys.readouterr().out == text.replace(",", "\t")


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.xlsx"])
def test_an_untouched_file_is_unchanged(shop_of, name):
    shop = shop_of(docs := awkward())
    shop.export(name)
    shop.change("v0", v="theirs")
    before = shop.docs()
    assert (shop.load(name), shop.notes) == ({"unchanged": len(docs)}, "")
    assert shop.docs() == before


@both
def test_text_goes_to_another_database_as_it_is(shop_of, name):
    texts = [text for text in TEXTS if "\r" not in text and text not in ("[1]", "{}")]
    docs = [{"_id": key, key: {"v": key}} for key in texts if key[0] != "_"]
    shop, copy = shop_of(docs), shop_of([])
    shop.export(name)
    assert copy.load(name) == {"created": len(docs)}
    assert copy.data() == shop.data()


def test_libreoffice_saves_only_the_edits(shop_of, calc):
    routes = [
        ("csv", UTF_8_CSV, DETECTING),
        ("csv", "xlsx", DETECTING),
        # Without a dialog, it takes the file for Windows-1252.
        ("csv", "xlsx", None),
        ("xlsx", "xlsx", None),
        ("xlsx", UTF_8_CSV, None),
    ]
    for ending, to, opened_as in routes:
        shop = shop_of(docs := awkward())
        shop.export(name := f"a.{ending}")
        [saved] = calc([name], to, opened_as)
        if to == "xlsx":
            sheet = openpyxl.load_workbook(saved).active
            formulas = {cell.value for row in sheet.rows for cell in row if cell.data_type == "f"}
            assert formulas <= {"=TRUE()", "=FALSE()"}
        assert shop.load(saved) == {"unchanged": len(docs)}, (ending, to, shop.notes)
        if opened_as or ending == "xlsx":
            expected = shop.data()
            edit(saved, {f"v{n}": {"note": "new"} for n in range(len(VALUES))})
            shop.change("v0", v="theirs")
            assert shop.load(saved)["updated"] == len(VALUES) - 1
            for n in range(len(VALUES)):
                expected[f"v{n}"]["note"] = "new"
            expected["v0"]["v"] = "theirs"
            assert json.dumps(shop.data()) == json.dumps(expected)


@both
@kinds
def test_edits_merge_once_with_what_changed_meanwhile(shop_of, name, kind):
    shop = shop_of([doc | {"_attachments": FILES, "n": None} for doc in teas("abcd")], kind)
    shop.export(name, "--fields", "name,price,at")
    shop.change("a", price=5, zip="9")
    shop.change("c", name="Jam")
    expected = shop.data()
    edit(name, {"a": {"name": "Mate"}, "b": {"at.city": "Rome"}}, drop=["d"])
    assert shop.load(name) == {"merged": 1, "updated": 1, "unchanged": 1}
    expected["a"]["name"], expected["b"]["at"]["city"] = "Mate", "Rome"
    assert shop.data() == expected
    before = shop.docs()
    assert (shop.load(name), shop.docs()) == ({"unchanged": 3}, before)


@kinds
def test_a_clash_loses_neither_value(shop_of, kind):
    shop = shop_of(teas("a"), kind)
    shop.export("a.csv")
    shop.change("a", name="Theirs")
    edit("a.csv", {"a": {"name": "Mine"}})
    counts, doc = shop.load("a.csv"), shop.docs()["a"]
    if kind == "classic":
        assert (counts, doc["name"]) == ({"rejected": 1}, "Theirs")
        assert 'name was changed to "Theirs" meanwhile' in shop.reasons[0]
    else:
        assert (counts, doc["name"]) == ({"merged": 1}, "Mine")
        assert doc["_conflict_diffs"][0][1][0]["value"] == "Theirs"
        shop.export("a.csv")
        edit("a.csv", {"a": {"price": 1}})
        assert shop.load("a.csv") == {"updated": 1}
        assert shop.docs()["a"]["_conflict_diffs"] == doc["_conflict_diffs"]


@kinds
def test_deletes_on_either_side(shop_of, kind):
    shop = shop_of(teas("abcd"), kind)
    shop.export("a.csv")
    for doc_id in "ab":
        shop.change(doc_id, _deleted=True)
    edit("a.csv", {"a": {"name": "Mine"}, "c": {"_deleted": "TRUE"}, "d": {"_deleted": "no"}})
    assert shop.load("a.csv") == {"rejected": 1, "updated": 1, "unchanged": 2}
    assert "was deleted" in shop.reasons[0]
    assert shop.load("a.csv") == {"rejected": 1, "unchanged": 3}
    assert list(shop.docs()) == ["d"]


EDITS = [
    ("01234", "99", "99"),
    ("x", 7, "7"),
    ("x", "true", "true"),
    ("x", "'=2+2", "=2+2"),
    ("007", "'7", "7"),
    ("a\r\nb", "a\nc", "a\r\nc"),
    (4.5, "5", 5),
    (4.5, "4,75", 4.75),
    (4.5, "1,234.5", 1234.5),
    (4.5, "$5.25", 5.25),
    (4.5, "n/a", "n/a"),
    (4.5, "null", None),
    (3.14159, "3.14", 3.14),
    (2**70, str(2**70 + 1), 2**70 + 1),
    (True, "FALSE", False),
    (True, 0, False),
    ([1], '[1,"b"]', [1, "b"]),
    ({}, '{"a":1}', {"a": 1}),
    ("1/2/2024", "2/1/2024", "2/1/2024"),
    ("$5", "€5", "€5"),
]


@both
def test_an_edited_cell_keeps_its_type_where_it_fits(shop_of, name):
    shop = shop_of([{"_id": f"d{n:02}", "v": each[0]} for n, each in enumerate(EDITS)])
    shop.export(name)
    edit(name, {f"d{n:02}": {"v": each[1]} for n, each in enumerate(EDITS)})
    assert shop.load(name) == {"updated": len(EDITS)}
    assert [repr(doc["v"]) for doc in shop.data().values()] == [repr(each[2]) for each in EDITS]
    assert "do not fit their field's type, and were taken as text: 1, such as 'n/a'" in shop.notes


def test_a_cell_that_may_have_been_rewritten_is_reported(shop_of):
    shop = shop_of(teas("ab"))
    shop.export("a.csv")
    edit("a.csv", {"a": {"zip": "1234", "name": "Jam"}, "b": {"zip": "1234"}})
    assert shop.load("a.csv") == {"updated": 1, "unchanged": 1}
    assert shop.notes.endswith(": 2, such as '1234' in column 'zip' on line 2, for '01234'")


def test_formatting_a_number_is_no_edit(shop_of):
    shop = shop_of(teas("abc"))
    shop.export("a.csv")
    edit("a.csv", {"a": {"price": "$4.50"}, "b": {"price": "4,50 €"}, "c": {"price": "450%"}})
    assert shop.load("a.csv") == {"unchanged": 3}


@both
def test_new_rows_new_columns_and_cleared_cells(shop_of, name):
    shop = shop_of(teas("ab"))
    shop.export(name)
    jam = {"name": "Jam", "price": "3", "zip": "555", "sold": "no", "at.city": "Rome"}
    changes = {"a": {"price": "", "at.city": ""}, "b": {"incl. VAT": "5", "at.floor": "top"}}
    edit(name, changes, new=[jam, jam, {"_id": "c", "price": "1"}])
    assert shop.load(name) == {"created": 3, "updated": 2}
    assert "has no type yet (see --type): 1" in shop.notes
    assert shop.load(name) == {"unchanged": 5}
    assert list(shop.data().values()) == [
        *[{"name": "Jam", "price": 3, "zip": "555", "sold": False, "at": {"city": "Rome"}}] * 2,
        {"name": "Tea", "zip": "01234", "sold": True, "at": {}},
        TEA | {"incl. VAT": "5", "at": {"city": "Oslo", "floor": "top"}},
        {"price": 1},
    ]


def test_type_and_id_field_apply_to_an_export(shop_of):
    shop = shop_of([{"_id": "007", "sku": "007"}, {"_id": "b", "sku": "b"}])
    shop.export("a.csv")
    edit("a.csv", {"'007": {"sku": "7", "n": "5"}}, new=[{"sku": "c"}])
    counts = shop.load("a.csv", "--type", "n=number", "--id-field", "sku")
    assert counts == {"created": 1, "updated": 1, "unchanged": 1}
    assert shop.data() == {"007": {"sku": "007", "n": 5}, "b": {"sku": "b"}, "c": {"sku": "c"}}


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({"price": "1,500"}, "may be 1500 or 1.500"),
        ({"tags": '["a",'}, "is not valid JSON"),
        ({"at": "Rome"}, "at cannot be set while it has fields inside"),
        ({"name.first": "A"}, "while name has a value that is no object"),
        ({"name": "A", " name": "B"}, "second column"),
        ({"_deleted": "maybe"}, "neither true nor false"),
    ],
)
def test_a_cell_that_would_lose_something_rejects_its_row(shop_of, cells, cause):
    shop = shop_of([{"_id": "a", **TEA, "tags": []}])
    shop.export("a.csv")
    edit("a.csv", {"a": cells})
    assert shop.load("a.csv") == {"rejected": 1}
    assert cause in shop.reasons[0]


def test_without_its_revision_a_row_is_applied_only_when_asked(shop_of):
    shop = shop_of(teas("abc"), "classic")
    shop.export("a.csv", "--fields", "name")
    for doc_id in "ab":
        shop.change(doc_id, price=9)
    shop.server.call("POST", f"{shop.path}/_compact")
    edit("a.csv", {"a": {"name": "Jam"}, "c": {"_rev": "nonsense", "name": "Jam"}})
    assert shop.load("a.csv") == {"rejected": 2, "unchanged": 1}
    assert shop.load("a.csv", "--existing", "skip") == {"skipped": 2, "unchanged": 1}
    assert shop.load("a.csv", "--existing", "replace") == {"updated": 2, "unchanged": 1}
    assert shop.data()["a"] == TEA | {"name": "Jam", "price": 9}


def test_fields_and_a_selector_choose_for_json_lines_too(shop_of):
    shop = shop_of([{"_id": f"d{n:03}", **TEA, "n": n, "at": {"a": 1, "b": 2}} for n in range(150)])
    chosen = ["--selector", '{"n":{"$gte":30}}', "--fields", "at.a,name", "--fields", "no"]
    assert shop.export("a.csv", *chosen) == "no exported document has the field no\n"
    assert (read("a.csv")[0], len(read("a.csv"))) == (["_id", "_rev", "at.a", "name", "no"], 121)
    shop.export("a.jsonl", *chosen)
    assert shop.load("a.jsonl") == {"unchanged": 120}
    line = json.loads(Path("a.jsonl").read_text().splitlines()[0])
    assert list(line) == ["_id", "_rev", "at", "name", "_fields"]
    expected = shop.data()["d030"] | {"at": {"a": 5, "b": 2, "c": 3}, "new": 1}
    del line["name"], expected["name"]
    Path("a.jsonl").write_text(json.dumps(line | {"at": {"a": 5, "c": 3}, "new": 1}))
    assert (shop.load("a.jsonl"), shop.data()["d030"]) == ({"updated": 1}, expected)
    shop.change("d000", _attachments=FILES)
    shop.export("a.jsonl", "--selector", '{"n":0}')
    assert json.loads(Path("a.jsonl").read_text())["_attachments"]["a.txt"]["data"] == "aGk="


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("a.xlsx", ["--fields", "name"], "a worksheet holds 2 documents"),
        ("a.xlsx", ["--selector", '{"_id":"c"}'], "'long' of 'c' has 32768 characters"),
        ("a.csv", [], "more than the 7 columns"),
        ("a.ods", [], "end the name in .xlsx"),
        ("a.csv", ["--selector", "[]"], "must be a JSON object"),
        ("a.csv", ["--selector", "{"], "--selector is not valid JSON"),
        ("a.csv", ["--selector", '{"a":{"$no":1}}'], "$no"),
        ("a.csv", ["--fields", ","], "names no field"),
        ("a.csv", ["--fields", "_attachments"], "not a field of a document's data"),
    ],
)
def test_a_refused_export_says_why_and_leaves_no_file(shop_of, monkeypatch, name, flags, cause):
    monkeypatch.setattr(writing, "MAX_ROWS", 3)
    monkeypatch.setattr(columns, "MAX_COLUMNS", 7)
    shop = shop_of([*teas("ab"), {"_id": "c", "long": "😀" * 16384}])
    assert cause in shop.export(name, *flags, code=2)
    assert list(Path().iterdir()) == []


def random_data(rng, depth=0):
    return {
        key: random_data(rng, depth + 1) if depth < 2 and rng.random() < 0.3 else rng.choice(VALUES)
        for key in rng.sample(["a", "b", "a.b", rng.choice(KEYS)], rng.randrange(4))
    }


@both
@pytest.mark.parametrize("seed", range(3))
def test_an_import_changes_just_the_edited_cells(shop_of, name, seed):
    rng = random.Random(seed)
    shop = shop_of([{"_id": f"d{n}", **random_data(rng)} for n in range(30)])
    shop.export(name)
    (header, *rows), changes = read(name), {}
    for row in rng.sample(rows, 15):
        shop.change(row[0], theirs=rng.choice(VALUES))
    expected = shop.data()
    for row in rows:
        filled = [title for title, cell in zip(header[2:], row[2:], strict=True) if cell != ""]
        for title in rng.sample(filled, rng.randrange(len(filled) + 1)):
            *above, key = columns.path_of(title[1:] if is_marked(title) else title)
            parent = columns.value_at(expected[row[0]], tuple(above))
            parent[key] = changes.setdefault(row[0], {})[title] = rng.choice(["", "new"])
            if not parent[key]:
                del parent[key]
    edit(name, changes)
    assert shop.load(name).get("unchanged", 0) == len(rows) - len(changes), shop.notes
    assert same(shop.data(), expected)
    assert shop.load(name) == {"unchanged": len(rows)}


async def test_an_export_draws_a_bar_for_reading_and_one_for_writing(db, tmp_path):
    await db.write("a", {})
    file = str(tmp_path / "a.csv")
    async with on_terminal("export", db.url, "-o", file, TQDM_MININTERVAL="0") as screen:
        code, shown = await screen.ended()
    assert code == 0 and " documents/s" in shown and " rows/s" in shown
