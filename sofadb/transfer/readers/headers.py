"""Finding the header among a table's first rows. What is not clear is refused, never guessed."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sofadb.errors import BadRequest
from sofadb.transfer.readers.source import BLANK

SAMPLE_ROWS = 50
_MAX_TITLES = 25
_LIKE_A_VALUE = re.compile(r"[-+]?\d[\d.,/:-]*")


class Sampled(NamedTuple):
    """A row that is not empty."""

    line: int
    cells: list[str]
    after_gap: bool
    """An empty row is above it."""

    @property
    def names(self) -> list[str]:
        return [cell.strip().strip(BLANK) for cell in self.cells]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.names))


def is_export(names: Sequence[str]) -> bool:
    return "_id" in names and "_rev" in names


def fits(rows: Sequence[Sampled]) -> bool:
    """Whether the first row has several cells, and at least half of the others have as many."""
    width, rest = len(rows[0].cells), rows[1:]
    return width > 1 and 2 * sum(len(row.cells) == width for row in rest) >= len(rest)


def find_header(rows: Sequence[Sampled]) -> int | None:
    """Its place among `rows`, if it has several columns and is beyond doubt."""
    plain = fits(rows) and not doubt(rows)
    if is_export(rows[0].names):
        return 0
    for place in range(1, min(len(rows) - 1, _MAX_TITLES + 1)):
        table = rows[place:]
        if fits(table) and not doubt(table) and _are_titles(rows[:place], table, plain):
            return place
    return 0 if plain else None


def _are_titles(above: Sequence[Sampled], table: Sequence[Sampled], plain: bool) -> bool:
    """`plain` says that the first of those above would do as the header too."""
    header = table[0]
    names = [name for name in header.names if name]
    if len(set(names)) < max(2, len(names)):
        return False
    widest = max(row.filled for row in above)
    set_apart = header.after_gap and not table[1].after_gap
    if is_export(names):
        return True
    if plain:
        narrower = max(len(row.cells) for row in above) < len(names)
        return set_apart and (narrower or (len(above) == 1 and heads_values(table)))
    if header.after_gap:
        return widest < len(names) or (set_apart and heads_values(table))
    if heads_values(table):
        return widest < len(names)
    # A column of "Doe, Jane" has spaces after its commas, as few headers do.
    return 2 * widest <= len(names) and not header.cells[-1].startswith(" ")


def heads_values(rows: Sequence[Sampled]) -> bool:
    """Whether the first row has only words, and one stands over a column of numbers or dates."""
    names, below = rows[0].names, [row.names for row in rows[1:]]
    columns = (_column(below, index) for index, name in enumerate(names) if name)
    return not any(map(_LIKE_A_VALUE.fullmatch, names)) and any(
        2 * sum(bool(_LIKE_A_VALUE.match(cell)) for cell in column) > len(column)
        for column in columns
    )


def row_labels(rows: Sequence[Sampled]) -> list[int]:
    """The columns with values and no name that pandas and R put before the others."""
    names, below = rows[0].names, [row.names for row in rows[1:]]
    first = next((index for index, name in enumerate(names) if name), 0)
    return [index for index in range(first) if _column(below, index)]


def doubt(rows: Sequence[Sampled]) -> str | None:
    """Why the first row may not be the header."""
    names, below = rows[0].names, [row.names for row in rows[1:]]
    if is_export(names):
        return None
    if 2 * sum(len(row) > len(names) for row in below) >= len(below) > 0 and not fits(rows):
        return f"{names[0]!r:.60} has fewer cells than the rows below it"
    labels = row_labels(rows)
    for index, name in enumerate(names):
        if not name and index not in labels and _column(below, index):
            return f"column {index + 1} has values, but no name"
    # An empty corner over a full column marks a header, even one of years.
    if not (labels and len(_column(below, labels[0])) == len(below)):
        for name in filter(_LIKE_A_VALUE.fullmatch, names):
            return f"{name!r} looks like a value, not like a column's name"
    return None


def refuse_doubtful(rows: Sequence[Sampled]) -> None:
    if cause := doubt(rows):
        raise BadRequest(
            f"line {rows[0].line} may not be the header: {cause}. "
            "Name the header's line with --header-line N, or use --columns if there is none"
        )


def titles_note(above: Sequence[Sampled], header: Sampled) -> str:
    title = " ".join(filter(None, above[0].names))
    return (
        f"line {header.line} is the header, and what is above it is left out: "
        f"{title!r:.60}{' and more' * (len(above) > 1)} (see --header-line)"
    )


def _column(rows: list[list[str]], index: int) -> list[str]:
    return [row[index] for row in rows if index < len(row) and row[index]]
