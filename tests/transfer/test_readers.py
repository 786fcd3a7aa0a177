"""The readers behind `sofadb import`."""

import io
import json

import pytest

from sofadb.errors import BadRequest
from sofadb.transfer.readers import formats
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.splitter import ARRAY, Splitter
from sofadb.transfer.readers.unpacking import Input
from tests.transfer.reading import read

DOCS = [{"_id": "é", "n": 2**70 + 1, "text": 'a\\"]},\u2028'}, {"_id": "b", "rows": [{}, []]}]
TABLE = [{"sku": "007", "name": "Thé"}, {"sku": "8", "name": "Jam"}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(DOCS, indent=2, ensure_ascii=False),
        "\n\n".join(json.dumps(doc, ensure_ascii=False) for doc in DOCS),
        "\n".join(json.dumps(doc, indent=2) for doc in DOCS),
        json.dumps({"offset": 0, "rows": [{"doc": doc} for doc in DOCS], "total_rows": 2}),
    ],
)
def test_json_reads_alike_in_every_form(text, encoding):
    assert read(text.replace("\n", "\r\n").encode(encoding)) == DOCS


def test_what_jq_prints_is_read_under_any_name():
    assert read(json.dumps(DOCS, indent=2), ".jsonl") == DOCS
    assert read(json.dumps(DOCS[0], indent=2), ".jsonl") == DOCS[:1]


def test_values_are_found_wherever_the_chunks_end():
    splitter = Splitter(ARRAY)
    found = [each for char in json.dumps(DOCS, indent=1) for each in splitter.feed(char)]
    splitter.close()
    assert [(line, json.loads(text)) for line, text in found] == [(2, DOCS[0]), (7, DOCS[1])]


@pytest.mark.parametrize("row", [b"{}\n", b"{},"])
def test_the_first_row_comes_before_the_file_is_read(row):
    file = io.BytesIO(b"[" * row.count(b",") + row * 1_000_000)
    assert next(formats.read(Input(file, int), "", Options(), print)).doc == {}
    assert file.tell() < 2 << 20


@pytest.mark.parametrize(
    "text",
    [
        "sku,name\n007,Thé\n8,Jam",
        "\ufeff\r\nsku;name;\r\n007;Thé;\r\n;;\r\n8;Jam;\r\n",
        "sep=|\nsku|name\n007|Thé\n8|Jam\n\x1a",
        'sku, name\r007, "Thé"\r8, Jam\r',
    ],
)
def test_tables_read_alike_and_stay_text(text):
    assert read(text, ".csv") == TABLE


@pytest.mark.parametrize(
    ("data", "message", "options"),
    [
        ("007,Thé\n8,Jam", "line 1 .*--columns", {"columns": ("sku", "name")}),
        ("sku,name\n007,Thé\n8,Jam".encode("cp1252"), "line 2.*--encoding", {"encoding": "cp1252"}),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(data, message, options):
    with pytest.raises(BadRequest, match=message):
        read(data, ".csv")
    assert read(data, ".csv", **options) == TABLE


@pytest.mark.parametrize(
    ("data", "suffix", "message"),
    [
        ("a,b;c\n1,2;3", ".csv", "--delimiter"),
        ("a\n茅中文".encode("gbk"), ".csv", "line 2.*--encoding"),
        ("a,a\n1,2", ".csv", "2 columns are named 'a'"),
        ("Not found\nSorry", "", "--format csv"),
        ('[{},\n{"a":', "", "line 2: the JSON breaks off"),
        ("[{}]\n{}", "", "does not end with it"),
        ('{"total_rows":1,"rows":[{"id":"a"}]}', "", "include_docs=true"),
        (b"PK\x03\x04", ".xlsx", "save the sheet as CSV"),
    ],
)
def test_what_cannot_be_read_says_why(data, suffix, message):
    with pytest.raises(BadRequest, match=message):
        read(data, suffix)


def test_a_bad_row_costs_only_itself():
    assert read('[{},\n{"a":NaN},\n7,\n{}]') == [{}, 2, 3, {}]
    assert read('{"é":1}\n{"a\n'.encode() + b'{"\xe9":1}\n{}') == [{"é": 1}, 2, 3, {}]
    rows = read('a,b\n"x\ny",1\n2\n"3,4\n5,6\n', ".csv", header_line=1)
    assert rows == [{"a": "x\ny", "b": "1"}, 4, 5, {"a": "5", "b": "6"}]


def test_types_are_exact_or_refused():
    text = f"n;ok\n{2**70};YES\n1.234;no\n1,5;\n2;maybe"
    types = (("n", "number"), ("ok", "boolean"))
    first = {"n": 2**70, "ok": True}
    assert read(text, types=types) == [first, 3, 4, 5]
    assert read(text, types=types, decimal=",") == [first, 3, {"n": 1.5, "ok": None}, 5]
