"""Deciding what each row means for the database, and writing it.

| The row                                            | Result                               |
|----------------------------------------------------|--------------------------------------|
| has no id, or one that the database never had      | created, whatever its `_rev`         |
| equals the top, or the revision that it names      | unchanged: nothing is written        |
| names a revision that is here, and differs from it | an edit, merged if the top has moved |
| differs from the top, with no base to merge from   | as `existing` says                   |

A row of an exported table, or a line with `_fields`, is partial: it speaks for some fields only.
Its document is its revision with the changes that `sheets` finds in it.
"""

import asyncio
import base64
import hashlib
import itertools
import os
import time
from collections.abc import Callable, Iterator
from contextlib import aclosing

from sofadb import jsontext
from sofadb.client import Database
from sofadb.client.backend import How
from sofadb.errors import BadRequest, Conflict, NotFound, SofaError, Unauthorized, Unavailable
from sofadb.history.attachments import FIELD
from sofadb.httpclient import halving
from sofadb.jsontext import Json, Object
from sofadb.merge.values import canonical, same
from sofadb.transfer.exporter import Listed, all_docs, are_entries
from sofadb.transfer.readers.source import Read, Rejected, Row
from sofadb.transfer.sheets.columns import data_of
from sofadb.transfer.sheets.edits import (
    FIELDS,
    Changes,
    Sheet,
    applied,
    deletes,
    still_to_make,
    with_plain_id,
)
from sofadb.transfer.sheets.rewrites import is_rewritten
from sofadb.transfer.summary import MAX_LISTED, Imported
from sofadb.wire.encodings import spell_digest

EXISTING = ("reject", "skip", "replace")
_AT_ONCE = 16
_STUB_HINT = "; the file lacks its data, so export it with attachments, or add --no-attachments"
_BATCH_ROWS = 500
_BATCH_SIZE = 2 << 20
_SAMPLE = 1000
"""How many documents are asked for the types of a table's columns, beside those in the table."""
_TRIES = 5


class Importer:
    def __init__(
        self, database: Database, summary: Imported, existing: str, attachments: bool
    ) -> None:
        self._database = database
        self._summary = summary
        self._existing = existing
        self._attachments = attachments
        self._rejected: list[Rejected] = []
        self._field: str | None = None
        self._new_ids = _ordered_ids()
        self._classic = False
        self._sheet = Sheet()
        self._sampled = False

    async def run(
        self, first: list[Read], rest: Iterator[list[Read]], report: Callable[[Rejected], None]
    ) -> None:
        """Import batches, of which `rest` are read in a thread. Rejected rows are reported."""
        try:
            await self._run(first, rest, report)
        finally:
            for note in self._sheet.notes():
                self._summary.assume(note)

    async def _run(
        self, batch: list[Read], rest: Iterator[list[Read]], report: Callable[[Rejected], None]
    ) -> None:
        while batch:
            rejected = [row for row in batch if isinstance(row, Rejected)]
            rejected += await self._write([row for row in batch if isinstance(row, Row)])
            for row in sorted(rejected, key=lambda each: each.line):
                self._summary.rejected += 1
                if len(self._summary.rejections) < MAX_LISTED:
                    self._summary.rejections.append(row)
                report(row)
            batch = await next_batch(rest)

    async def _write(self, rows: list[Row]) -> list[Rejected]:
        """Import rows whose ids differ. Returns those that were refused."""
        info = await self._database.info()
        self._rejected, self._field = [], info.get("conflict_field")
        self._classic = info.get("kind") != "merging"
        given_ids = {row.doc["_id"] for row in rows if row.cells and self._sheet.name(row)}
        if not self._sampled and any(row.cells for row in rows):
            await self._sample()
        for row in rows:
            self._with_diffs(row.doc)
        if not self._attachments:
            for row in rows:
                row.doc.pop(FIELD, None)
        new = [row for row in rows if "_id" not in row.doc]
        named = {row.doc["_id"]: row for row in rows if "_id" in row.doc}
        changed: list[tuple[Row, str]] = []
        async with aclosing(all_docs(self._database, list(named))) as tops:
            async for top in tops:
                row = named[top.key]
                if _is_partial(row) and (top.value.rev or deletes(row)):
                    if top.key in given_ids or self._is_untouched(row, top):
                        self._summary.unchanged += 1
                    else:
                        changed.append((row, top.value.rev))
                elif self._is_unchanged(row.doc, top):
                    self._summary.unchanged += 1
                elif top.value.rev:
                    changed.append((row, top.value.rev))
                else:
                    new.append(row)
        await self._create([whole for row in new if (whole := self._whole(row))])
        for start in range(0, len(changed), _AT_ONCE):
            group = (self._change(*each) for each in changed[start : start + _AT_ONCE])
            for failure in await asyncio.gather(*group, return_exceptions=True):
                if failure:
                    raise failure
        return self._rejected

    async def _sample(self) -> None:
        self._sampled, left = True, _SAMPLE
        async with aclosing(all_docs(self._database)) as tops:
            while left and (top := await anext(tops, None)):
                self._sheet.learn(jsontext.decode(top.doc))
                left -= 1

    def _is_untouched(self, row: Row, top: Listed) -> bool:
        """Whether a partial row is plainly so. Only the row's own revision can tell for certain."""
        if (stored := jsontext.decode(top.doc)) is None:
            return deletes(row)
        self._sheet.learn(stored)
        is_current = row.doc.get("_rev") == top.value.rev
        return is_current and self._sheet.is_untouched(row, self._with_diffs(stored))

    def _whole(self, row: Row) -> Row | None:
        """A new row with a document in it. None if it was rejected."""
        if not _is_partial(row):
            return row
        try:
            doc = applied(self._sheet.changes(row, {}), {})
        except BadRequest as error:
            self._reject(row, error.reason)
            return None
        named = {"_id": row.doc["_id"]} if "_id" in row.doc else {}
        return Row(row.line, named | doc, row.size)

    def _with_diffs(self, doc: Object) -> Object:
        """Entries in a `conflict_field` are no data either, and an import clears none."""
        if self._field and are_entries(doc.get(self._field)):
            doc["_conflict_diffs"] = doc.pop(self._field)
        return doc

    def _is_unchanged(self, doc: Object, top: Listed) -> bool:
        if (stored := jsontext.decode(top.doc)) is None:
            return doc.get("_deleted") is True
        return _alike(self._completed(doc, stored), self._with_diffs(stored))

    def _completed(self, doc: Object, stored: Object) -> Object:
        """Only a row that was exported from `stored` can mean to remove its attachments."""
        exported = self._attachments and doc.get("_rev") == stored["_rev"]
        return doc if exported else _with_files_of(doc, stored)

    async def _create(self, rows: list[Row]) -> None:
        # One malformed document refuses the whole request, before anything is written.
        await halving(
            rows, self._post, lambda row, error: self._reject(row, error.reason, error.error)
        )

    async def _post(self, rows: list[Row]) -> list[None]:
        docs = [{key: value for key, value in row.doc.items() if key != "_rev"} for row in rows]
        docs = [doc if "_id" in doc else {"_id": next(self._new_ids), **doc} for doc in docs]
        errors = await self._database._backend().load([jsontext.encode(doc) for doc in docs])
        for row, error in zip(rows, errors, strict=True):
            if error:
                self._reject(row, error.reason, error.error)
            else:
                self._summary.created += 1
                self._summary.without_id += "_id" not in row.doc
                self._summary.conflicts_left_out += bool(row.doc.get("_conflict_diffs"))
        return []

    async def _change(self, row: Row, top: str) -> None:
        try:
            base = await self._revision(row, row.doc.get("_rev"))
            if base and _is_partial(row):
                await self._edit(row, base, top)
            elif base:
                doc = self._completed(row.doc, base)
                if _alike(doc, base):
                    self._summary.unchanged += 1
                else:
                    await self._put(doc, top)
            else:
                await self._without_base(row, top)
        except (Unavailable, Unauthorized):
            raise
        except SofaError as error:
            self._reject(row, error.reason, error.error)

    async def _edit(self, row: Row, base: Object, top: str) -> None:
        if not (changes := self._sheet.changes(row, base)):
            self._summary.unchanged += 1
        elif self._classic:
            await self._edit_classic(row, changes, base)
        else:
            await self._put(applied(changes, base), top)

    async def _edit_classic(self, row: Row, changes: Changes, base: Object) -> None:
        """It refuses a stale write, so the changes are made to the top."""
        for tries_left in reversed(range(_TRIES)):
            [listed] = [each async for each in all_docs(self._database, [row.doc["_id"]])]
            top = jsontext.decode(listed.doc) or {"_deleted": True}
            if not (left := still_to_make(changes, base, top)):
                self._summary.unchanged += 1
                return
            try:
                await self._database._backend().put(
                    None, jsontext.encode(applied(left, top)), How()
                )
            except Conflict:
                if not tries_left:
                    raise
            else:
                moved = top["_rev"] != base["_rev"]
                self._summary.merged += moved
                self._summary.updated += not moved
                return

    async def _without_base(self, row: Row, top: str) -> None:
        stored, doc = await self._revision(row, top) or {}, row.doc
        if _is_partial(row):
            live = {"_id": doc["_id"]} if stored.get("_deleted", not stored) else stored
            doc = applied(self._sheet.changes(row, live), live)
            if _alike(doc, stored):
                self._summary.unchanged += 1
                return
        if self._existing == "skip":
            self._summary.skipped += 1
            return
        if self._existing == "replace":
            await self._put({**_with_files_of(doc, stored), "_rev": top}, top)
            return
        state = "was deleted" if stored.get("_deleted") else "exists with other data"
        cause = "its _rev is unknown here" if "_rev" in row.doc else "has no _rev"
        self._reject(
            row,
            f"the document {state}, and the row cannot be merged ({cause}): "
            "choose --existing replace or --existing skip",
        )

    async def _revision(self, row: Row, rev: object) -> Object | None:
        if type(rev) is not str:
            return None
        try:
            doc = await self._database.get(row.doc["_id"], rev)
        except (NotFound, BadRequest):
            return None
        return self._with_diffs(doc)

    async def _put(self, doc: Object, top: str) -> None:
        """The key makes an edit count once, however often its file is imported."""
        how = How(keep_conflicts=True, key=hashlib.sha256(canonical(doc)).hexdigest())
        written = await self._database._backend().put(None, jsontext.encode(doc), how)
        if written.status == "merged" and written.doc.get("_rev") != top:
            self._summary.merged += 1
            self._summary.with_conflicts += "_conflict_diffs" in self._with_diffs(written.doc)
        elif written.status == "ok" and (doc["_rev"] == top or doc.get("_deleted")):
            self._summary.updated += 1
        else:
            self._summary.unchanged += 1

    def _reject(self, row: Row, reason: str, error: str = "") -> None:
        reason = reason.removeprefix("docs[0]: ")
        hint = _STUB_HINT if error == "missing_stub" else ""
        self._rejected.append(Rejected(row.line, reason + hint, row.doc.get("_id")))


async def next_batch(pending: Iterator[list[Read]]) -> list[Read]:
    return await asyncio.to_thread(lambda: next(pending, []))


def batches(rows: Iterator[Read]) -> Iterator[list[Read]]:
    """No batch has an id twice, so a row is always compared with what the earlier ones wrote."""
    batch: list[Read] = []
    ids: set[str | None] = set()
    size = 0
    try:
        for row in rows:
            doc_id, own = (row.doc.get("_id"), row.size) if isinstance(row, Row) else (None, 0)
            full = len(batch) == _BATCH_ROWS or size + own > _BATCH_SIZE
            if batch and (full or (doc_id and doc_id in ids)):
                yield batch
                batch, ids, size = [], set(), 0
            batch.append(row)
            ids.add(doc_id)
            size += own
    except SofaError:
        # The rows above the place where a file breaks still go in.
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def identified(row: Row, id_field: str | None) -> Read:
    """The row with its id, if it has one, as text in `_id`."""
    row = with_plain_id(row)
    doc, field = row.doc, id_field or "_id"
    if row.cells and is_rewritten(str(doc.get("_id", "")), str(doc.get(field))):
        # An export's `_id` is exact, but a spreadsheet may have made 7 of 007 in the other column.
        field = "_id"
    if field not in doc:
        if id_field:
            return Rejected(row.line, f"there is no field {field!r}, only {list(doc)!r:.200}")
        return row
    value = doc[field]
    if type(value) not in (str, int) or value == "":
        return Rejected(row.line, f"the id in {field!r} is {value!r:.60}, not text or an integer")
    if field != "_id":
        if (doc_id := str(value)) != doc_id.strip():
            return Rejected(row.line, f"the id {value!r:.60} has spaces around it (see --trim)")
        if doc.get("_id", doc_id) != doc_id:
            doc.pop("_rev", None)
    doc["_id"] = str(value)
    return row


def _ordered_ids() -> Iterator[str]:
    """Like the server's, which start with the time, but a count keeps them in the file's order."""
    start = time.time_ns() // 1_000_000
    for count in itertools.count():
        yield f"{start:012x}{count:08x}{os.urandom(6).hex()}"


def _is_partial(row: Row) -> bool:
    return row.cells or FIELDS in row.doc


def _alike(one: Object, other: Object) -> bool:
    """Whether two documents have the same data and the same files."""
    return (
        one.get("_deleted", False) is other.get("_deleted", False)
        and same(data_of(one), data_of(other))
        and _files(one) == _files(other)
    )


def _with_files_of(doc: Object, other: Object) -> Object:
    """`doc`, keeping the other's attachments unless it names its own."""
    return doc if FIELD in doc or FIELD not in other else {**doc, FIELD: other[FIELD]}


def _files(doc: Object) -> Json:
    files = doc.get(FIELD) or {}
    try:
        return {name: (each.get("content_type"), _digest(each)) for name, each in files.items()}
    except (AttributeError, TypeError, ValueError):
        # Malformed, and so unlike anything stored. The server will say what is wrong.
        return files


def _digest(attachment: Object) -> Json:
    if "data" not in attachment:
        return attachment.get("digest")
    md5 = hashlib.md5(base64.b64decode(attachment["data"]), usedforsecurity=False)
    return spell_digest(md5.digest())
