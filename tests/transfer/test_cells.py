"""The spelling of cells and headers, and the rewrites that are not taken for edits."""

import random

import pytest

from sofadb.transfer.sheets import cells, columns
from sofadb.transfer.sheets.rewrites import MAX_CELL, is_rewritten

PIECES = [*"'\"\\.,=-@ \n\t\x00/:%e0a7é", "_x0041_", "\\u0000", "true", "mar", "2024", "\r"]


def random_text(rng):
    return "".join(rng.choices(PIECES, k=rng.randrange(6)))


@pytest.mark.parametrize("calculated", [True, False])
def test_any_text_id_and_path_comes_back_and_is_no_formula(calculated):
    rng = random.Random(1)
    for _ in range(4000):
        text, path = random_text(rng), tuple(random_text(rng) for _ in range(rng.randint(1, 3)))
        cell = cells.marked(cells.text_of(plain := text.replace("\r", "")), calculated)
        assert cells.value_in(cell, str) == plain
        doc_id = cells.marked_name(cells.id_text(text or "a"), calculated)
        assert (cells.id_in(doc_id), doc_id.strip()) == (text or "a", doc_id)
        header = cells.marked_name(columns.name_of(path), calculated)
        assert columns.path_of(cells.unmarked(header)) == path
        if calculated:
            assert not any(
                each.lstrip().startswith(tuple("=+-@")) for each in (cell, doc_id, header)
            )
        assert not is_rewritten(text, f"{text}z")


@pytest.mark.parametrize(
    ("written", "saved"),
    [
        ("123456789012", "1.23457E+11"),
        ("1234567890123456", "1234567890123450"),
        ("0.123456789012", "0.123456789"),
        ("1234.56789012", "1234.56789"),
        ("4.5", "4,5"),
        ("1200", "1.200"),
        ("1234.5", "1\u202f234,50"),
        ("2024-01-05", "1/5/2024"),
        ("2024-01-05", "05.01.2024"),
        ("2024-01-05 13:00:33", "1/5/2024 13:00"),
        ("1-2", "2-Jan"),
        ("MAR1", "1-Mar"),
        ("13:05", "1:05:00 PM"),
        ("Łódź", "?ód?"),
        ("é", "Ã©"),
        pytest.param("x" * 40_000, "x" * MAX_CELL, id="cut"),
    ],
)
def test_what_a_spreadsheet_makes_is_no_edit(written, saved):
    assert is_rewritten(written, saved)


@pytest.mark.parametrize(
    ("written", "saved"),
    [
        ("007", "8"),
        ("4.55", "4.6"),
        ("123456789012", "123457000000"),
        ("12345678901234567890", "12345678901234567891"),
        ("5%", "5"),
        ("true", "FALSE"),
        ("tea", "TEA"),
        ("a ", "a"),
        ("2024-01-05", "2024-05-01"),
        ("2024-01-05", "1924-01-05"),
        ("2024-01-05", "2024-01-05 10:00"),
        ("2024-01", "2024-01-15"),
        ("10:00:33", "10:00:34"),
        ("1.2.3", "1.2.4"),
        ("1.2.3", "1.2.103"),
        ("1-2", "2-1"),
        ("5", ""),
    ],
)
def test_what_only_a_person_makes_is_an_edit(written, saved):
    assert not is_rewritten(written, saved)
