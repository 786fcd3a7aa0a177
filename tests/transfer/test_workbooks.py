"""Reading `.xlsx` workbooks."""

import datetime
import gzip
import io
import itertools
import random
import re
import zipfile

import openpyxl
import pytest
import xlsxwriter

from sofadb.errors import BadRequest
from sofadb.transfer.readers import formats
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.unpacking import Input
from tests.transfer.reading import assumed, read, rows

SHEET = "xl/worksheets/sheet1.xml"
TABLE = [["sku", "price"], ["007", 4.5], ["8", 3]]
DOCS = [{"sku": "007", "price": 4.5}, {"sku": "8", "price": 3}]


def workbook(*sheets, hidden=(), codes=(), **settings):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, settings) as book:
        styles = {at: book.add_format({"num_format": code}) for at, code in dict(codes).items()}
        for number, table in enumerate(sheets):
            sheet = book.add_worksheet()
            if number in hidden:
                sheet.hide()
            for line, row in enumerate(table):
                for column, value in enumerate(row):
                    if isinstance(value, tuple):
                        sheet.write_formula(line, column, value[0], None, value[1])
                    else:
                        sheet.write(line, column, value, styles.get(column))
    return file.getvalue()


def changed(data, name, change):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for each in old.namelist():
            new.writestr(each, change(old.read(each)) if each == name else old.read(each))
    return file.getvalue()


@pytest.mark.parametrize("suffix", [".xlsx", ""])
def test_cells_keep_their_types(suffix):
    day = datetime.datetime(2026, 5, 1)
    cells = [day, day, day.replace(hour=8), datetime.time(8, 30), 1.5, 7, True, ("=1+1", 2), None]
    codes = enumerate(["dd/mm/yyyy", "yyyy-mm-dd hh:mm", "dd/mm/yy", "hh:mm", "[h]:mm", "000"])
    [doc] = read(workbook([list("abcdefghi"), cells], codes=codes), suffix)
    times = ["2026-05-01", "2026-05-01T00:00:00", "2026-05-01T08:00:00", "08:30:00", "36:00:00"]
    assert list(doc.values()) == [*times, "007", True, 2, ""]


@pytest.mark.parametrize("inline", [False, True])
def test_text_that_xml_cannot_hold_comes_back(inline):
    texts = ["a\r\nb", "_x000D_", "x005F_", "\x01", " é😀 "]
    data = workbook([["text"], *([text] for text in texts)], constant_memory=inline)
    assert [doc["text"] for doc in read(data)] == texts


@pytest.mark.parametrize("data", [workbook(TABLE), gzip.compress(b"a,b\n1,2")], ids=["xlsx", "gz"])
def test_progress_ends_at_the_size_of_the_file_though_it_is_read_twice(data):
    steps = []
    file = Input(io.BytesIO(data), steps.append)
    assert list(formats.read(file, "", Options(infer_types=True), len))
    assert sum(steps) == max(itertools.accumulate(steps)) == len(data)


def test_a_title_and_a_margin_are_left_out():
    data = workbook([[None, "Prices"], [], *([None, *row] for row in TABLE)])
    assert read(data) == read(data, header_line=3) == DOCS
    assert "line 3 is the header" in assumed(data)


def test_types_can_be_named_or_inferred():
    data = workbook([["a", "b", "c"], [7, "1.5", 1], [8, 2, None]])
    docs = read(data, types=(("a", "text"),), infer_types=True)
    assert docs == [{"a": "7", "b": 1.5, "c": 1}, {"a": "8", "b": 2, "c": None}]


def test_an_export_keeps_its_headers_and_cells():
    data = workbook([["_id", "_rev", "_x", "a.b "], ["a", "1-a", 0, None], [None, None, 1, "x"]])
    assert [(row.cells, row.doc) for row in rows(data)] == [
        (True, {"_id": "a", "_rev": "1-a", "_x": 0, "a.b ": ""}),
        (True, {"_x": 1, "a.b ": "x"}),
    ]


def test_only_a_choice_of_sheets_needs_an_option():
    other = [["note"], ["x"]]
    assert read(workbook([], TABLE)) == read(workbook(TABLE, other, hidden=[1])) == DOCS
    assert read(workbook(other, TABLE), sheet="Sheet2") == DOCS
    for options in ({}, {"sheet": "Prices"}):
        with pytest.raises(BadRequest, match=r"'Sheet1', 'Sheet2'"):
            read(workbook(other, TABLE), **options)


def test_a_formula_without_a_result_is_not_read_as_empty():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["a", "b"], [1, "=A2*2"], [2, None]]:
        book.active.append(row)
    book.active["B3"].number_format = "0.0"
    book.save(file)
    assert read(file.getvalue()) == [2, {"a": 2, "b": ""}]


def test_a_wrong_stated_size_loses_no_cells():
    assert read(changed(workbook(TABLE), SHEET, lambda x: x.replace(b"A1:B3", b"A1"))) == DOCS


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (SHEET, lambda xml: xml + b" " * (65 << 20), "unpacks to over 64 MiB"),
        ("xl/styles.xml", lambda xml: xml + b" " * (17 << 20), "over 16 MiB"),
        (SHEET, lambda xml: xml.replace(b'<row r="3"', b'<row r="9999999999"'), "more than"),
        (SHEET, lambda xml: re.sub(rb"\?>", b'?><!DOCTYPE a [<!ENTITY a "a">]>', xml), "damaged"),
    ],
    ids=["sheet", "styles", "rows", "entities"],
)
def test_a_workbook_is_bounded(name, change, message):
    with pytest.raises(BadRequest, match=message):
        read(changed(workbook(TABLE), name, change))


def test_damage_gets_a_plain_error():
    data, rng = workbook(TABLE), random.Random(1)
    for name in (SHEET, "xl/workbook.xml", "xl/sharedStrings.xml", "[Content_Types].xml"):
        with pytest.raises(BadRequest, match="damaged"):
            read(changed(data, name, lambda xml: xml[: rng.randrange(len(xml))]))
    with pytest.raises(BadRequest, match="damaged"):
        read(data[:-30])
