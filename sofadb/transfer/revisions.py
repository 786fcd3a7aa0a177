"""Dumps that carry revisions: importing the winners as data, or every leaf as it is."""

from collections.abc import Iterator
from contextlib import aclosing, suppress

from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import BadRequest, SofaError
from sofadb.history.attachments import FIELD
from sofadb.history.revision import check_rev, generation, rev_order
from sofadb.httpclient import halving
from sofadb.jsontext import Object
from sofadb.transfer.exporter import Listed, all_docs
from sofadb.transfer.importer import Importer
from sofadb.transfer.readers.source import MAX_ROW, Assume, Read, Rejected, Row
from sofadb.wire.document import check_id


def by_document(rows: Iterator[Read], assume: Assume, keep: bool) -> Iterator[Read]:
    """A dump lists a document's leaves together. Each such run becomes one row, the winner's."""
    run: list[Row] = []
    size = 0
    try:
        for row in rows:
            if run and not (isinstance(row, Row) and size < MAX_ROW and _beside(run[-1], row)):
                yield _winner(run, assume, keep)
                run, size = [], 0
            if isinstance(row, Row) and _rev(row.doc) and not row.cells:
                run.append(row)
                size += row.size
            else:
                yield row
    except SofaError:
        if run:
            yield _winner(run, assume, keep)
        raise
    if run:
        yield _winner(run, assume, keep)


def _rev(doc: Object) -> str | None:
    with suppress(BadRequest):
        return check_rev(doc["_rev"]) if "_rev" in doc and "_id" in doc else None
    return None


def _ancestors(doc: Object) -> list[str]:
    listed, start = doc.get("_revisions"), generation(doc["_rev"])
    ids = listed.get("ids") if type(listed) is dict else None
    return [f"{start - n}-{text}" for n, text in enumerate(ids) if n] if type(ids) is list else []


def _beside(one: Row, other: Row) -> bool:
    """Two rows of a plain export are two edits, though they may have one id."""
    return (
        one.doc["_id"] == other.doc.get("_id")
        and _rev(other.doc) not in (None, one.doc["_rev"])
        and (one.line == other.line or ("_revisions" in one.doc and "_revisions" in other.doc))
    )


def _winner(run: list[Row], assume: Assume, keep: bool) -> Row:
    if not keep and "_revisions" in run[0].doc:
        assume(
            "the documents get new revisions; for devices to go on syncing, see --keep-revisions"
        )
    if len(run) == 1:
        return run[0]
    inner = {rev for row in run for rev in _ancestors(row.doc)}
    leaves = [row for row in run if row.doc["_rev"] not in inner]
    leaves.sort(key=lambda row: (not row.doc.get("_deleted"), rev_order(row.doc["_rev"])))
    winner, others = leaves[-1], tuple(row.doc for row in leaves[:-1])
    if keep:
        return replace(winner, size=sum(row.size for row in leaves), leaves=others)
    if any(not doc.get("_deleted") for doc in others):
        assume(
            "of a document's conflicting leaves, only the winner is taken (see --keep-revisions)"
        )
    return winner


class RevisionImporter(Importer):
    """Pushes the rows as a replicator would, so a peer that holds their revisions can sync on."""

    async def _write(self, rows: list[Row]) -> list[Rejected]:
        self._rejected, self._field = [], (await self._database.info()).get("conflict_field")
        named = {row.doc["_id"]: row for row in rows if self._is_pushable(row)}
        async with aclosing(all_docs(self._database, list(named))) as listed:
            self._tops = {top.key: top async for top in listed}
        # Tombstones are told from resolved conflicts by the leaves that are named with them.
        revs = {key: [doc["_rev"] for doc in _leaves(row)] for key, row in named.items()}
        self._missing = await self._database._backend().missing(revs) if revs else {}
        for doc_id in named.keys() - self._missing.keys():
            self._count_known(named[doc_id], self._tops[doc_id])
        await halving(
            [row for doc_id, row in named.items() if doc_id in self._missing],
            self._push,
            lambda row, error: self._reject(row, error.reason, error.error),
        )
        return self._rejected

    def _is_pushable(self, row: Row) -> bool:
        if "_id" not in row.doc or "_rev" not in row.doc:
            self._reject(row, "--keep-revisions needs an _id and a _rev in every row")
            return False
        try:
            check_id(row.doc["_id"])
            check_rev(row.doc["_rev"])
        except BadRequest as error:
            self._reject(row, error.reason)
            return False
        for doc in () if self._attachments else _leaves(row):
            doc.pop(FIELD, None)
        return True

    def _count_known(self, row: Row, top: Listed) -> None:
        is_top = top.value.rev == row.doc["_rev"] and not row.leaves
        if is_top and not self._is_unchanged(self._with_diffs(row.doc), top):
            self._reject(
                row,
                "its revision is here with other data: to import an edit, omit --keep-revisions",
            )
        else:
            self._summary.unchanged += 1

    async def _push(self, rows: list[Row]) -> list[None]:
        docs = [
            jsontext.encode(doc)
            for row in rows
            for doc in _leaves(row)
            if doc["_rev"] in self._missing[doc["_id"]]
        ]
        refused = await self._database._backend().push_leaves(docs)
        for row in rows:
            if error := refused.get(row.doc["_id"]):
                # A replicator is told `forbidden`, whatever the cause.
                self._reject(row, error.reason, error.details.get("cause", error.error))
            else:
                self._count_pushed(row, self._tops[row.doc["_id"]].value.rev)
        return []

    def _count_pushed(self, row: Row, top: str) -> None:
        summary = self._summary
        summary.created += not top
        summary.updated += bool(top)
        summary.conflicts_left_out += not top and bool(row.doc.get("_conflict_diffs"))
        if row.doc.get("_deleted"):
            summary.assume("the counts include deleted documents, which are kept as tombstones")
        if "_revisions" not in row.doc and generation(row.doc["_rev"]) > 1:
            summary.assume(
                "the file has revisions without their ancestors, so an older one on a device will "
                "conflict, and may win: dump with couchbackup or pouchdb-dump to avoid that"
            )


def _leaves(row: Row) -> tuple[Object, ...]:
    return row.doc, *row.leaves
