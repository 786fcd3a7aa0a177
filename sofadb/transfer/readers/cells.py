"""The types that a user can ask of a column. Each raises `ValueError` with what is wrong."""

import math
import re

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Json

TYPES = ("text", "integer", "number", "boolean", "json")

_INTEGER = re.compile(r"[-+]?[0-9]+")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def convert(cell: str, kind: str, decimal: str | None) -> Json:
    """`decimal` is None where the file gives reason to doubt that it is a point."""
    if kind == "text":
        return cell
    if not (text := cell.strip()):
        return None
    if kind == "json":
        try:
            return jsontext.parse(text.encode(), "it")
        except BadRequest:
            raise ValueError("is not JSON") from None
    if kind == "boolean":
        if text.lower() not in _BOOLEANS:
            raise ValueError(f"is none of {', '.join(_BOOLEANS)}")
        return _BOOLEANS[text.lower()]
    text = text.replace("\N{MINUS SIGN}", "-")
    if _INTEGER.fullmatch(text):
        return int(text)
    if kind == "integer":
        raise ValueError("is not an integer in plain digits")
    return _fraction(text, decimal)


def _fraction(text: str, decimal: str | None) -> float:
    if decimal is None and _MAYBE_THOUSANDS.fullmatch(text):
        raise ValueError("may be a fraction or thousands: name the decimal mark with --decimal")
    if decimal == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    if not _NUMBER.fullmatch(text):
        raise ValueError(
            f"is not a number like 1234{decimal or '.'}5, without units or thousands separators "
            "(--decimal sets the mark)"
        )
    if not math.isfinite(value := float(text)):
        raise ValueError("is too large a number")
    return value
