"""Tables as other tools and people write them, and the types of their cells."""

import csv
import io
import random

import pytest

from sofadb.errors import BadRequest
from tests.transfer.reading import assumed, read

TABLE = [{"name": "Tea", "price": "4.50"}, {"name": "Jam", "price": "3"}]


@pytest.mark.parametrize("suffix", [".csv", ""])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "title",
    ["Prices\n", "Prices\n\n", "Prices|\n", "Prices|\n|\n", "Prices, May\n\n", "2026\n",
     "# by the till\n# in euros\n", "Prices\nDate:|2026-05-01\n\n", '"Prices\nin May"\n'],
)  # fmt: skip
def test_a_title_is_left_out_and_reported(title, delimiter, suffix):
    text = f"{title}name|price\nTea|4.50\nJam|3\n".replace("|", delimiter)
    assert read(text, suffix) == TABLE
    assert f"line {title.count(chr(10)) + 1} is the header" in assumed(text, suffix)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Prices, May\na,b,c\nTea,4,tin\nJam,3,jar", {"a": "Tea", "b": "4", "c": "tin"}),
        ("Prices, May\nname;price\nTea;4,5\nJam;3,5", {"name": "Tea", "price": "4,5"}),
        ("Shop,North\nBy,Till\nIn,May\n\na,b,c\nx,y,z", {"a": "x", "b": "y", "c": "z"}),
        ("People\nname,city\nAda,Oslo", {"name": "Ada", "city": "Oslo"}),
        ("name,tags\nTea,a|b\nJam,c|d", {"name": "Tea", "tags": "a|b"}),
        ("name,price\nTea,none\n\nJam,some\nOil,3", {"name": "Tea", "price": "none"}),
        ("name,price\r\r\nTea,none\r\r\nJam,3\r\r\n", {"name": "Tea", "price": "none"}),
    ],
)  # fmt: skip
def test_a_title_is_told_from_data(text, first):
    assert read(text, ".csv")[0] == first


@pytest.mark.parametrize(
    "text",
    ["name,,unit\nTea,green,tin\nJam,red,jar", "name\nDoe, Jo\nRoe, Al", "Prices\nTea,4\nJam,3",
     "name,price\nTea,4,tin\nJam,3,jar", "land,2025,2026\nNorway,1,2"],
)  # fmt: skip
def test_a_header_in_doubt_is_asked_for(text):
    with pytest.raises(BadRequest, match="--header-line"):
        read(text, ".csv")


@pytest.mark.parametrize("suffix", [".csv", ""])
@pytest.mark.parametrize(
    "text",
    [
        ",name,price\n1,Tea,4.50\n2,Jam,3\n",
        '"","name","price"\n"1","Tea",4.50\n"2","Jam",3\n',
        '"";"name";"price"\n"1";"Tea";4.50\n"2";"Jam";3\n',
        '"name" "price"\n"1" "Tea" 4.50\n"2" "Jam" 3\n',
        '"name","price"\n"1","Tea",4.50\n"2","Jam",3\n',
        "name\tprice\n1\tTea\t4.50\n2\tJam\t3\n",
    ],
)
def test_the_row_labels_of_pandas_and_r_get_a_name(text, suffix):
    assert read(text, suffix) == [{"index": str(n), **doc} for n, doc in enumerate(TABLE, 1)]
    assert "stored as 'index'" in assumed(text, suffix)


def test_no_new_name_takes_a_column_that_is_there():
    [doc] = read(",,index,_index,__index,_deleted,_id\na,b,c,d,e,true,f", ".csv")
    assert list(doc.values()) == ["a", "b", "c", "d", "e", "true", "f"]
    assert (doc["index"], doc["deleted"], doc["_id"]) == ("c", "true", "f")
    assert [key for key in doc if key.startswith("_")] == ["_id"]
    assert read(",0,1\n0,a,b", ".csv") == [{"index": "0", "0": "a", "1": "b"}]


def test_a_type_may_name_a_column_as_it_is_written():
    types = (("_n", "integer"), ("_deleted", "boolean"))
    assert read("_n,_deleted\n1,yes", types=types) == [{"n": 1, "_deleted": True}]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("inside", ["\n", "\r\n", "\r"])
def test_a_line_break_in_a_cell_is_always_lf(ending, inside):
    assert read(f'a,b{ending}"x{inside}{inside}y",1{ending}') == [{"a": "x\n\ny", "b": "1"}]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "", "-20", str(2**70)], [1, None, -20, 2**70]),
        (["1", "4.50", "1e-05"], [1, 4.5, 0.00001]),
        (["1,234", "4,5"], [1.234, 4.5]),
        (["TRUE", "false"], [True, False]),
        *(
            (cells, cells)
            for cells in (
                ["1", "007"], ["0.5", "00.5"], ["+4712"], ["12E3"], ["1", "true"], ["no", "yes"],
                ["1.234", "5"], ["1.5", "1,5"], ["0.12345678901234567890"], ["1e+999"], ["1", "NA"],
                ["", ""], ["٣"],
            )
        ),
    ],
)  # fmt: skip
def test_a_type_is_inferred_only_if_it_fits_every_cell(cells, values):
    docs = read("k;v\n" + "".join(f"x;{cell}\n" for cell in cells), infer_types=True)
    assert [(type(doc["v"]), doc["v"]) for doc in docs] == [(type(v), v) for v in values]


@pytest.mark.parametrize("suffix", [".csv", ""])
def test_inference_sees_the_last_row_of_a_long_file(suffix):
    text = "a,b,c\n" + f"1,2,{'x' * 1000}\n" * 1200 + "007,3,x\n"
    docs = read(text, suffix, infer_types=True)
    assert (len(docs), docs[0]["a"], docs[0]["b"]) == (1201, "1", 2)


def test_the_ids_stay_text():
    assert read("a,b\n1.10,1.10", infer_types=True, id_field="a") == [{"a": "1.10", "b": 1.1}]


def test_the_na_of_r_is_missing_only_in_a_typed_column():
    text = '"","land","price"\n"1","NA",4.5\n"2","NO",NA'
    assert read(text)[1]["price"] == "NA"
    docs = read(text, infer_types=True)
    assert [(doc["land"], doc["price"]) for doc in docs] == [("NA", 4.5), ("NO", None)]


def test_no_row_of_a_plain_table_is_ever_taken_for_a_title():
    rng = random.Random(20)
    words = ["", "", "Tea", "a b", "7", "4.5", "x;y", "p|q", "1,5", "a\nb", '"', "2026-05-01"]
    for _ in range(500):
        names = list("abcde")[: rng.randint(2, 5)]
        docs = [{name: rng.choice(words) for name in names} for _ in range(rng.randint(1, 6))]
        docs = [doc for doc in docs if any(doc.values())]
        writer = csv.DictWriter(text := io.StringIO(), names, delimiter=rng.choice(",;\t"))
        writer.writeheader()
        writer.writerows(docs)
        assert read(text.getvalue(), ".csv") == docs, text.getvalue()
