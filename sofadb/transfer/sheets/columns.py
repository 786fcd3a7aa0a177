"""Paths into a document, their names, and the columns that some documents need.

A name joins keys with dots. A dot inside a key is `\\.`, as in a selector, but needs no backslash
before a space or at the end: `Price incl. VAT` is one key. Any key may be written as a JSON string.
"""

import re
from collections.abc import Iterator
from typing import TypeAlias

from sofadb.errors import BadRequest, TooLarge
from sofadb.history.attachments import FIELD
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT
from sofadb.transfer.sheets.cells import as_json, unquoted
from sofadb.wire.document import READ_ONLY

Path: TypeAlias = tuple[str, ...]
_Tree: TypeAlias = dict[str, "_Tree"]

MAX_COLUMNS = 16_384
NOT_DATA = READ_ONLY | {"_id", "_rev", "_deleted", "_revisions", FIELD}

_QUOTED = r'"(?:\\.|[^"\\])*"'
_KEY = re.compile(rf"({_QUOTED}(?=\.|\Z)|(?:\\\.|\.(?=\s|\Z)|[^.])+)\.?")
_LISTED = re.compile(rf"(?:{_QUOTED}|[^,])+")
_PARTING_DOT = re.compile(r"\.(?=\S)")


def name_of(path: Path) -> str:
    *parents, last = map(_spelled, path)
    return ".".join([*(re.sub(r"\.\Z", r"\\.", each) for each in parents), last])


def _spelled(key: str) -> str:
    quoted = as_json(key)
    plain = key and key == key.strip() and quoted[1:-1] == key
    return _PARTING_DOT.sub(r"\\.", key) if plain else quoted


def path_of(name: str) -> Path:
    """A name that is no path, such as `.NET`, is one key."""
    name = name.strip()
    found = list(_KEY.finditer(name))
    if not name or "".join(each[0] for each in found) != name:
        return (name,)
    return tuple(
        each[1].replace("\\.", ".") if (key := unquoted(each[1])) is None else key for each in found
    )


def listed(names: str) -> list[Path]:
    """The paths in `--fields`. A row always has its `_id` and `_rev`."""
    paths = [path_of(name) for name in _LISTED.findall(names) if name.strip()]
    if not paths:
        raise BadRequest("--fields names no field: write them as in name,address.city")
    for first, *_ in paths:
        if first.startswith("_") and first not in ("_id", "_rev"):
            raise BadRequest(f"--fields: {first!r:.60} is not a field of a document's data")
    return [path for path in dict.fromkeys(paths) if path[0] not in NOT_DATA]


def value_at(doc: Object, path: Path) -> Json:
    value: Json = doc
    for key in path:
        value = value.get(key, ABSENT) if type(value) is dict else ABSENT
    return value


def in_cell(value: Json) -> Json:
    """An object's own cell is empty, because its keys have columns."""
    return ABSENT if type(value) is dict and value else value


def data_of(doc: Object, fields: list[Path] | None = None) -> Object:
    """Its data, or just these fields of it."""
    if fields is None:
        return {key: value for key, value in doc.items() if key not in NOT_DATA}
    data: Object = {}
    for path in fields:
        if (value := value_at(doc, path)) is not ABSENT:
            parent = data
            for key in path[:-1]:
                parent = parent.setdefault(key, {})
            parent[path[-1]] = value
    return data


class Columns:
    """In the order of `fields` or of first sight, with the keys of an object side by side."""

    def __init__(self, fields: list[Path] | None) -> None:
        self._fields = fields
        self._tree: _Tree = {}
        self._is_text: dict[Path, bool] = {}

    def add(self, data: Object) -> None:
        self._add(data, self._tree, ())
        if len(self._is_text) + 2 > MAX_COLUMNS:
            raise TooLarge(
                f"the documents need more than the {MAX_COLUMNS} columns that a spreadsheet has: "
                "choose some with --fields, or export JSON Lines"
            )

    def _add(self, data: Object, tree: _Tree, above: Path) -> None:
        for key, value in data.items():
            path, below = (*above, key), tree.setdefault(key, {})
            if in_cell(value) is ABSENT:
                self._add(value, below, path)
            else:
                is_text = type(value) is str or value is None
                self._is_text[path] = is_text and self._is_text.get(path, True)

    def paths(self) -> list[Path]:
        """A field that no document has gets an empty column, to be filled in."""
        found = list(self._walk(self._tree, ()))
        if self._fields is None:
            return found
        inside = ([each for each in found if each[: len(f)] == f] or [f] for f in self._fields)
        return list(dict.fromkeys(path for paths in inside for path in paths))

    def is_text(self, path: Path) -> bool:
        return self._is_text.get(path, False)

    def _walk(self, tree: _Tree, above: Path) -> Iterator[Path]:
        for key, below in tree.items():
            if (path := (*above, key)) in self._is_text:
                yield path
            yield from self._walk(below, path)
