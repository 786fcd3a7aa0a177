"""What a spreadsheet does to a cell by itself, between opening a CSV file and saving it.

It takes text for a number, a date or a truth value, and saves that in its own spelling.
"""

import re
from decimal import ROUND_DOWN, ROUND_HALF_EVEN, ROUND_HALF_UP, Context, Decimal
from typing import NamedTuple

MAX_CELL = 32_767
"""The characters that a cell holds in Excel."""
DIGITS = 15
"""Those that a spreadsheet keeps of a number."""

_SHOWN_PLACES, _SHOWN_DIGITS = 9, 6
"""What Excel saves of a number that is too wide for its General format."""
_LONGEST = 400
_AS_LATIN_1 = {ord(bytes([n]).decode("cp1252", "ignore") or chr(n)): n for n in range(128, 160)}
_UNIT = re.compile("[%$€£¥]")
_SIGNS = r"-+\u2212.,/:()%$€£¥\s"
_NO_WORDS = re.compile(f"[{_SIGNS}]*[0-9][{_SIGNS}0-9e]*")
_GAP = re.compile(r"(?<=[0-9])[ \xa0\u202f\u2019'](?=[0-9]{3}(?![0-9]))")
_POINTS_APART = re.compile(r"-?[1-9][0-9]{0,2}(\.[0-9]{3})+")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_EXPONENT = r"([eE][-+]?[0-9]{1,4})?"
_POINT = re.compile(
    r"[-+]?(([0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]*)?|\.[0-9]+)" + _EXPONENT,
)
_COMMA = re.compile(r"[-+]?([0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+),[0-9]+" + _EXPONENT)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
_PART = rf"(?:[0-9]{{1,4}}(?![0-9])|{_MONTH})"
_MOMENT = re.compile(
    rf"(?P<date>{_PART}(?:[-/., ]{{0,2}}{_PART}){{1,2}})?(?:(?(date)[ t])(?P<hour>[0-9]{{1,4}})"
    r":(?P<minute>[0-9]{1,2})(?::(?P<second>[0-9]{1,2}(?:\.[0-9]+)?))? ?(?P<half>[ap]m)?)?"
)
_ORDERS = {2: ("md", "dm", "my", "ym"), 3: ("mdy", "dmy", "ymd")}


class _Moment(NamedTuple):
    dates: dict[str, dict[str, int]]
    """The year, month and day for each order in which they may stand. "" is the only one."""
    minutes: int
    seconds: float | None


def may_be_rewritten(text: str) -> bool:
    """Errs towards yes, since spreadsheets find numbers in the oddest of places."""
    text = text.strip().lower()
    return text in ("true", "false") or bool(_NO_WORDS.fullmatch(text) or _moment(text))


def is_rewritten(written: str, saved: str, is_text: bool = False) -> bool:
    """Whether a spreadsheet may have made `saved` of `written`, with nobody touching the cell.

    `is_text` says that a workbook holds it as text or as a date, so it was not taken for a number.
    """
    if len(saved) >= MAX_CELL // 2 and written.startswith(saved):
        return len(saved.encode("utf-16-le")) // 2 >= MAX_CELL - 1
    if written.strip().lower() in ("true", "false"):
        return not is_text and written.strip().lower() == saved.lower()
    return (
        (not is_text and _same_number(written, saved))
        or _same_moment(_moment(written), _moment(saved))
        or _is_garbled(written, saved)
    )


def is_amount(shown: str, number: str) -> bool:
    """Whether a spreadsheet holds `5%` or `$5` as this number, with the unit as its format."""
    scale = -2 if "%" in shown else 0
    return any(_same_number(str(each.scaleb(scale)), number) for each in numbers(shown))


def numbers(text: str) -> list[Decimal]:
    """The numbers that it may mean, without its unit: `1,500` has two."""
    if len(text) > _LONGEST:
        return []
    text = _GAP.sub("", _UNIT.sub("", text)).strip().replace("\N{MINUS SIGN}", "-")
    if negative := _NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    found = [Decimal(text.replace(",", ""))] if _POINT.fullmatch(text) else []
    if _COMMA.fullmatch(text):
        found.append(Decimal(text.replace(".", "").replace(",", ".")))
    return found


def _same_number(written: str, saved: str) -> bool:
    if _UNIT.findall(written) != _UNIT.findall(saved):
        return False
    if _POINTS_APART.fullmatch(saved) and saved.replace(".", "") == written:
        return True
    scientific = "e" in saved.lower()
    return any(
        shown == exact or shown in _rounded(exact, shown, scientific)
        for exact in numbers(written)[:1]
        for shown in numbers(saved)
    )


def _rounded(exact: Decimal, shown: Decimal, scientific: bool) -> list[Decimal]:
    """Only as coarsely as a spreadsheet rounds by itself: 3.14159 to 3.14 is someone's edit."""
    kept = [DIGITS]
    if exact != exact.to_integral_value():
        # A workbook stores one digit more. Excel shows fewer, the more stand before the point.
        kept += [DIGITS + 1, min(exact.adjusted(), 0) + _SHOWN_PLACES + 1]
    if scientific:
        kept += [_SHOWN_DIGITS, max(3, len(shown.as_tuple().digits))]
    found = [Context(DIGITS, ROUND_DOWN).plus(exact)]
    for value in (exact, Decimal(float(exact))):
        for rounding in (ROUND_HALF_UP, ROUND_HALF_EVEN):
            found += [Context(each, rounding).plus(value) for each in kept if each >= 3]
    return found


def _moment(text: str) -> _Moment | None:
    text = text.strip().lower()
    if not text or numbers(text) or not (found := _MOMENT.fullmatch(text)):
        return None
    dates = _dates(re.findall(_PART, found["date"])) if found["date"] else {}
    if found["date"] and not dates:
        return None
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    seconds = None if found["hour"] and not found["second"] else float(found["second"] or 0)
    return _Moment(dates, 60 * hour + int(found["minute"] or 0), seconds)


def _dates(parts: list[str]) -> dict[str, dict[str, int]]:
    dates = {}
    for order in _ORDERS[len(parts)]:
        named = dict(zip(order, parts, strict=True))
        if named["m"].isalpha():
            named["m"] = str(_MONTHS.index(named["m"][:3]) + 1)
        if all(part.isdigit() for part in named.values()):
            date = {key: int(part) for key, part in named.items()}
            if 1 <= date["m"] <= 12 and 1 <= date.get("d", 1) <= 31:
                dates[order] = date
    plain = len(parts[0]) == 4 or not "".join(parts).isdigit()
    return {"": next(iter(dates.values()))} if dates and plain else dates


def _same_moment(written: _Moment | None, saved: _Moment | None) -> bool:
    if not (written and saved) or written.minutes != saved.minutes:
        return False
    if saved.seconds is not None and abs((written.seconds or 0) - saved.seconds) >= 1:
        return False
    # A spreadsheet reads and writes in one order, so 1/2/2024 to 2/1/2024 is someone's edit.
    return not (written.dates or saved.dates) or any(
        _same_date(date, other)
        for order, date in written.dates.items()
        for other_order, other in saved.dates.items()
        if not (order and other_order) or other_order.startswith(order)
    )


def _same_date(written: dict[str, int], saved: dict[str, int]) -> bool:
    """A spreadsheet supplies a missing year or day, and adds or drops the century."""
    year, other = written.get("y"), saved.get("y")
    if year is not None and year != other:
        short, long = sorted((year, -1 if other is None else other))
        if short != long % 100 or long < 1900:
            return False
    return written["m"] == saved["m"] and written.get("d", 1) == saved.get("d", 1)


def _is_garbled(written: str, saved: str) -> bool:
    """The file was opened as Windows-1252, or saved in a code page that lacks some characters."""
    if written.isascii():
        return False
    pairs = zip(written, saved, strict=False)
    return repaired(saved) == written or (
        len(saved) == len(written) and all(a == b or (b == "?" and a > "\x7f") for a, b in pairs)
    )


def repaired(text: str) -> str:
    """The UTF-8 that was misread as Windows-1252, or else the text as it is."""
    try:
        return text.translate(_AS_LATIN_1).encode("latin-1").decode()
    except UnicodeError:
        return text
