"""What a row of an edited export changes in its document."""

import hashlib
from collections import Counter, defaultdict
from contextlib import suppress
from typing import TypeAlias

from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import BadRequest, Conflict
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT, is_number, same
from sofadb.transfer.readers.source import Row
from sofadb.transfer.sheets import cells
from sofadb.transfer.sheets.columns import NOT_DATA, Path, in_cell, name_of, path_of, value_at
from sofadb.transfer.sheets.rewrites import is_amount, is_rewritten, numbers, repaired

FIELDS = "_fields"
"""In a line of JSON, the names of the fields that it speaks for. The others stay as they are."""

_DELETED = ("_deleted",)
_MISREAD_ID = "\ufeff_id".encode().decode("cp1252")


Changes: TypeAlias = dict[Path, Json]
"""The new values. `ABSENT` removes a key."""

_REWRITTEN = (
    "cells that a spreadsheet seems to have rewritten, and that were not taken for edits "
    "(to insist, start the cell with an apostrophe)"
)
_MISFIT = "cells that do not fit their field's type, and were taken as text"
_UNTYPED = "cells that were taken as text, because their column has no type yet (see --type)"
_NAMED = "rows without an _id, which were given one that is the same for the same file"


class Sheet:
    """The columns of one file, and the types that the database has in them."""

    def __init__(self) -> None:
        self._paths: dict[str, Path] = {}
        self._kinds: defaultdict[Path, Counter[type]] = defaultdict(Counter)
        self._above = hashlib.sha256()
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def notes(self) -> list[str]:
        return [f"{text}: {n}, such as {self._examples[text]}" for text, n in self._counts.items()]

    def _note(self, text: str, example: str) -> None:
        self._counts[text] += 1
        self._examples.setdefault(text, example)

    def name(self, row: Row) -> bool:
        """Call it for each row in turn. Gives an id to one that lacks it, and says whether it did.

        The same cells, in the same place below the same revisions, get the same id. So a file can
        be imported again without doubling its new rows, and they sort in its order.
        """
        self._above.update(str(row.doc.get("_rev", "")).encode())
        if not self._paths.keys() >= row.doc.keys():
            self._paths |= {header: path_of(cells.unmarked(header)) for header in row.doc}
        if "_id" in row.doc:
            return False
        row.doc.pop("_rev", None)
        filled = {header: cell for header, cell in row.doc.items() if cell not in ("", None)}
        digest = hashlib.sha256(self._above.digest() + jsontext.encode(filled)).hexdigest()
        row.doc["_id"] = f"{row.line:08x}{digest[:24]}"
        self._note(_NAMED, f"{row.doc['_id']} on line {row.line}")
        return True

    def learn(self, doc: Object) -> None:
        for path in self._paths.values():
            if kind := cells.kind_of(value_at(doc, path)):
                self._kinds[path][kind] += 1

    def is_untouched(self, row: Row, base: Object) -> bool:
        """If not, nothing is noted, since `changes` will be asked."""
        counts = self._counts.copy()
        with suppress(BadRequest):
            if not self.changes(row, base):
                return True
        self._counts = counts
        return False

    def changes(self, row: Row, base: Object) -> Changes:
        """Raises `BadRequest` for a cell that cannot be used."""
        if not row.cells:
            return _changed_fields(row.doc, base)
        changes: Changes = {}
        for header, cell in row.doc.items():
            path = self._paths[header]
            try:
                if path == _DELETED:
                    if _says_deleted(cell):
                        changes[path] = True
                elif path[0] not in NOT_DATA:
                    old = value_at(base, path)
                    if (new := self._read(row, path, cell, old)) is not old:
                        if path in changes:
                            raise ValueError("is in a second column for one field: remove one")
                        changes[path] = new
            except ValueError as error:
                raise BadRequest(f"column {header!r:.60}: {cell!r:.60} {error}") from None
        _check_buried(changes, base)
        return changes

    def _read(self, row: Row, path: Path, cell: Json, old: Json) -> Json:
        """The cell's value, which is `old` itself if it was not edited."""
        written = cells.text_of(in_cell(old))
        saved = cell if type(cell) is str else cells.text_of(cell)
        if saved == written or cells.unmarked(saved) == written:
            return old
        if is_number(old) and is_amount(saved, written) and len(numbers(saved)) == 1:
            return old
        place = f"{saved!r:.40} in column {name_of(path)!r:.60} on line {row.line}"
        is_text = row.typed and type(cell) is type(old) is str
        if is_rewritten(written, saved, is_text) or (is_number(cell) and is_amount(written, saved)):
            if type(old) is str:
                self._note(_REWRITTEN, f"{place}, for {written!r:.40}")
            return old
        kind = cells.kind_of(old) or self._usual_kind(path)
        if not saved or (kind not in (str, None) and saved.isspace()):
            return ABSENT if written else old
        new = cells.value_in(cell, kind)
        if type(new) is str and not cells.is_marked(saved):
            if kind not in (str, None):
                self._note(_MISFIT, place)
            elif not kind and _looks_typed(saved):
                self._note(_UNTYPED, place)
        if type(old) is type(new) is str and "\r\n" in old and "\r" not in new:
            new = new.replace("\n", "\r\n")
        return old if same(new, old) else new

    def _usual_kind(self, path: Path) -> type | None:
        kinds = self._kinds[path].most_common(1)
        return kinds[0][0] if kinds else None


def with_plain_id(row: Row) -> Row:
    """An export's row with the id that its cell stands for. Any other row stays as it is."""
    if _MISREAD_ID in row.doc:
        # The spreadsheet took UTF-8 for Windows-1252, and the byte-order mark for text.
        doc = {repaired(k): repaired(v) if type(v) is str else v for k, v in row.doc.items()}
        if (doc_id := doc.pop("\ufeff_id")) != "":
            doc["_id"] = doc_id
        row = replace(row, doc=doc, cells=True)
    if row.cells and type(own := row.doc.get("_id")) is str:
        row.doc["_id"] = cells.id_in(own)
    return row


def _looks_typed(text: str) -> bool:
    return text.lower() in ("true", "false") or text.lstrip("-").replace(".", "", 1).isdigit()


def deletes(row: Row) -> bool:
    with suppress(ValueError):
        return _says_deleted(row.doc.get("_deleted"))
    return False


def _says_deleted(cell: Json) -> bool:
    if cell is None or not str(cell).strip():
        return False
    if type(value := cells.value_in(cell, bool)) is not bool:
        raise ValueError("is neither true nor false")
    return value


def _changed_fields(doc: Object, base: Object) -> Changes:
    names = doc[FIELDS]
    if type(names) is not list or not all(type(name) is str for name in names):
        raise BadRequest(f"{FIELDS} must be a list of the fields' names, as the export wrote it")
    fields = [path for path in map(path_of, names) if path[0] not in NOT_DATA]
    changes = {path: value_at(doc, path) for path in fields}
    parents = {path[:size] for path in fields for size in range(1, len(path))}
    pending: list[tuple[Path, Json]] = [((key,), doc[key]) for key in doc if key != FIELDS]
    for path, value in pending:
        if path in parents and type(value) is dict:
            pending += [((*path, key), inner) for key, inner in value.items()]
        elif path[0] not in NOT_DATA or path == _DELETED:
            changes[path] = value
    return {path: new for path, new in changes.items() if not same(new, value_at(base, path))}


def applied(changes: Changes, base: Object) -> Object:
    """A copy of `base` with the changes. Raises `BadRequest` if one would bury other values."""
    doc: Object = jsontext.decode(jsontext.encode(base))
    for path, new in changes.items():
        if new is ABSENT and type(parent := value_at(doc, path[:-1])) is dict:
            parent.pop(path[-1], None)
    for path, new in changes.items():
        if new is not ABSENT:
            _parent(doc, path)[path[-1]] = new
    return doc


def _parent(doc: Object, path: Path) -> Object:
    for size, key in enumerate(path[:-1], 1):
        if doc.get(key) in (None, ""):
            doc[key] = {}
        if type(doc := doc[key]) is not dict:
            raise BadRequest(
                f"{name_of(path):.60} cannot be set while {name_of(path[:size]):.60} has a value "
                "that is no object: clear one of the two"
            )
    return doc


def _check_buried(changes: Changes, base: Object) -> None:
    """An object's own cell shows nothing, so filling it must not replace what is inside."""
    filled = [path for path, new in changes.items() if new is not ABSENT]
    parents = {path[:size] for path in filled for size in range(1, len(path))}
    for path in filled:
        if path in parents or _keeps_fields(value_at(base, path), path, changes):
            raise BadRequest(
                f"{name_of(path):.60} cannot be set while it has fields inside: "
                "edit their columns, or clear them"
            )


def _keeps_fields(value: Json, path: Path, changes: Changes) -> bool:
    return type(value) is dict and any(
        _keeps_fields(each, (*path, key), changes)
        if in_cell(each) is ABSENT
        else (*path, key) not in changes
        for key, each in value.items()
    )


def still_to_make(changes: Changes, base: Object, top: Object) -> Changes:
    """Those that the top lacks. A classic database keeps no losing value, so a clash is refused."""
    changes = {path: new for path, new in changes.items() if not same(new, value_at(top, path))}
    if changes and top.get("_deleted"):
        raise Conflict(f"the document was deleted after revision {base['_rev']}", "deleted")
    for path in changes:
        if not same(now := value_at(top, path), value_at(base, path)):
            state = "removed" if now is ABSENT else f"changed to {cells.as_json(now):.60}"
            raise Conflict(
                f"{name_of(path):.60} was {state} meanwhile, and a classic database cannot keep "
                "both values: export again, and repeat the row's edits"
            )
    return changes
