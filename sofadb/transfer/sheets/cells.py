"""How a value is spelled in a cell, and what an edited cell means.

Two marks keep text as it is. An apostrophe goes before text that a spreadsheet would calculate.
Text with characters that no cell can hold is written as a JSON string, in its quotes.
"""

import math
import re
from decimal import Decimal

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Json
from sofadb.merge.values import ABSENT, is_number
from sofadb.transfer.sheets.rewrites import may_be_rewritten, numbers

_FORMULA = re.compile(r"\s*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r]")
_UNFIT = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufeff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
"""What XML forbids, what a reader trims, and the start of a workbook's own escape."""
_SHORT_INTEGER = re.compile(r"0|[1-9][0-9]{0,10}")
_LINE_END = re.compile(r"\r\n?")
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def text_of(value: Json) -> str:
    """The text of a value's cell, before any apostrophe."""
    if type(value) is str:
        return as_json(value) if _needs_quotes(value) else _LINE_END.sub("\n", value)
    if value is ABSENT or value is None:
        return ""
    return as_json(value)


def as_json(value: Json) -> str:
    return _UNFIT.sub(lambda found: f"\\u{ord(found[0]):04x}", jsontext.encode(value).decode())


def marked(text: str, calculated: bool) -> str:
    """With an apostrophe if it would be `calculated` there, or seems to have one already."""
    return f"'{text}" if is_marked(text) or (calculated and _FORMULA.match(text)) else text


def marked_name(text: str, calculated: bool) -> str:
    """An id or a header has nothing to be compared with, so it must come back to the letter."""
    if calculated and may_be_rewritten(text) and not _SHORT_INTEGER.fullmatch(text):
        return f"'{text}"
    return marked(text, calculated)


def is_marked(text: str) -> bool:
    """Other apostrophes are part of the text, as in 'tis."""
    if not text.startswith("'"):
        return False
    return bool(_FORMULA.match(bare := text.lstrip("'"))) or may_be_rewritten(bare)


def unmarked(text: str) -> str:
    return text[1:] if is_marked(text) else text


def id_text(doc_id: str) -> str:
    exact = doc_id != doc_id.strip() or "\r" in doc_id or unquoted(doc_id) is not None
    return as_json(doc_id) if exact else text_of(doc_id)


def id_in(cell: str) -> str:
    return unquoted(cell) or unmarked(cell)


def unquoted(text: str) -> str | None:
    """What it says as a JSON string, if it is one."""
    if not (text.startswith('"') and text.endswith('"')):
        return None
    try:
        return str(jsontext.decode(text))
    except ValueError:
        return None


def _needs_quotes(text: str) -> bool:
    """Also if it would be taken for a text that has got them."""
    inner: str | None = text
    while inner and not _UNFIT.search(inner):
        inner = unquoted(inner)
    return bool(inner)


def value_in(cell: Json, kind: type | None) -> Json:
    """What a filled cell means in a field of that kind. What does not fit the kind stays text.

    Raises `ValueError` with what is wrong. A cell from a workbook may have a type of its own.
    """
    if type(cell) is not str:
        if kind is str and (is_number(cell) or type(cell) is bool):
            return as_json(cell)
        return bool(cell) if kind is bool and cell in (0, 1) else cell
    if is_marked(cell):
        return cell[1:]
    if (inner := unquoted(cell)) and _needs_quotes(inner):
        return inner
    if kind is str:
        return cell
    text = cell.strip()
    if kind and text == "null":
        return None
    if kind is bool and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if kind is float and "%" not in text and (found := numbers(text)):
        return _number(found)
    if text.startswith(("[", "{")):
        try:
            return jsontext.parse(text.encode(), "it")
        except BadRequest:
            if kind in (list, dict):
                raise ValueError("is not valid JSON: check its quotes and commas") from None
    return cell


def kind_of(value: Json) -> type | None:
    """`float` stands for any number."""
    if value is ABSENT or value is None:
        return None
    return float if is_number(value) else type(value)


def _number(found: list[Decimal]) -> float:
    if len(found) > 1:
        raise ValueError(f"may be {found[0]} or {found[1]}: write it as one of these")
    if found[0].as_tuple().exponent == 0:
        return int(found[0])
    if not math.isfinite(value := float(found[0])):
        raise ValueError("is too large a number")
    return value
