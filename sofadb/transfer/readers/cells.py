"""Giving a cell a type: the one that was asked for, or one that fits its whole column."""

import math
import re
from decimal import Decimal

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Json

Cell = str | int | float | bool
"""Only a workbook has cells that are not text. An empty one is `""`."""
TYPES = ("text", "integer", "number", "boolean", "json")

_INTEGER = re.compile(r"[-+]?[0-9]{1,4000}")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# What programs write for numbers. `007`, `+47` and `12E3` are more likely codes.
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,3999}")
_PLAIN_FRACTION = re.compile(r"-?(?:0|[1-9][0-9]*)(?:([.,])[0-9]+)?(?:[eE][-+][0-9]{1,3})?")
_FLOAT_DIGITS = 17


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else jsontext.encode(cell).decode()


def convert(cell: Cell, kind: str, decimal: str | None) -> Json:
    """Raises `ValueError` with what is wrong. `decimal` is None if it may not be a point."""
    if not isinstance(cell, str):
        cell, decimal = as_text(cell), "."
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
    if decimal is None and "." in text and _MAYBE_THOUSANDS.fullmatch(text):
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


class Inference:
    """The type that fits every cell of a column, of those that lose nothing."""

    def __init__(self, decimal: str | None) -> None:
        self._kinds: set[str] = set()
        self._settled = decimal is not None
        self.decimal = decimal

    def see(self, cell: Cell) -> None:
        if "text" in self._kinds:
            return
        if not isinstance(cell, str):
            self._kinds.add({bool: "boolean", int: "integer", float: "number"}[type(cell)])
        elif text := cell.strip().replace("\N{MINUS SIGN}", "-"):
            self._kinds.add(self._kind_of(text))

    def _kind_of(self, text: str) -> str:
        if _PLAIN_INTEGER.fullmatch(text):
            return "integer"
        if text.lower() in ("true", "false"):
            return "boolean"
        if not (found := _PLAIN_FRACTION.fullmatch(text)) or text == "-0":
            return "text"
        if mark := found[1]:
            if mark != (self.decimal or mark):
                return "text"
            self.decimal = mark
            self._settled = self._settled or not _MAYBE_THOUSANDS.fullmatch(text)
        return "number" if fits_float(text.replace(",", ".")) else "text"

    @property
    def in_doubt(self) -> bool:
        """All are numbers, but each mark may as well set off thousands."""
        return bool(self._kinds <= {"integer", "number"} and self.decimal and not self._settled)

    @property
    def kind(self) -> str:
        kinds = self._kinds - {"integer"} if "number" in self._kinds else self._kinds
        return next(iter(kinds)) if len(kinds) == 1 and not self.in_doubt else "text"


def fits_float(text: str) -> bool:
    """Whether a float keeps all the digits of this number."""
    value, exact = float(text), Decimal(text)
    return math.isfinite(value) and exact in (
        Decimal(repr(value)),
        Decimal(f"{value:.{_FLOAT_DIGITS}g}"),
    )
