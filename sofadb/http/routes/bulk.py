"""Writing many documents in one request. All are checked first; then each has its own fate."""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import aclosing

from aiohttp import web
from msgspec.structs import replace

from sofadb.couch import ids, inbound
from sofadb.couch.leaves import Leaf
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.writing.transaction import Job
from sofadb.errors import BadRequest, Forbidden, SofaError
from sofadb.history.graph import Decision
from sofadb.history.write import WriteOptions
from sofadb.http import answers
from sofadb.http.body import refusals
from sofadb.http.body.batch import Batch
from sofadb.http.body.refusals import Refusal
from sofadb.http.call import Call
from sofadb.http.routes import local
from sofadb.http.terms import describe, digest, document_job, new_id, read_terms
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.pacing import paced, sized
from sofadb.storage.contract import PAGE_ROWS
from sofadb.wire.document import LOCAL, SentDocument

_BESIDE_REFUSED = Forbidden("a live leaf of this document was refused, so its tombstones are too")


async def bulk_docs(call: Call) -> Answer | web.StreamResponse:
    database, terms = await call.database(), read_terms(call)
    async with aclosing(Batch(call, database)) as batch:
        await batch.read()
        if not batch.new_edits:
            return await _replicate(database, batch, call.caller)
        docs = [doc async for page in batch.pages() for doc in page]
    rows = answers.enclosed(b"[", _write(database, docs, terms, call.caller), b"]")
    return await answers.stream(call, rows, status=201)


async def _replicate(database: Database, batch: Batch, caller: Caller) -> Answer:
    """Only refusals are reported."""
    refused = batch.refused
    async for page in batch.pages():
        leaves = await _fit_leaves([doc for doc in page if not _is_local(doc)], refused)
        for doc_id, rev, error in await inbound.accept_leaves(database, leaves, caller):
            refused.append(Refusal(doc_id, rev, False, error))
        for doc in filter(_is_local, page):
            await local.save(database, doc.id or "", doc)
    return answers.encoded(await sized(100 * len(refused), refusals.rows, refused), 201)


async def _fit_leaves(docs: list[SentDocument], refused: list[Refusal]) -> list[Leaf]:
    """Adds the others to `refused`."""

    def read(index: int, _: bytes) -> Leaf | None:
        doc = docs[index]
        try:
            return Leaf.of(doc)
        except BadRequest as error:
            refused.append(Refusal(doc.id, doc.rev, doc.deleted, error.with_traceback(None)))
            return None

    found = await paced([doc.revisions or b"" for doc in docs], read)
    # Without the live leaf beside it, the tombstone of a resolved conflict would read as a delete.
    lacking = {each.id for each in refused if not each.deleted}
    fit = []
    for leaf in filter(None, found):
        if leaf.doc.deleted and leaf.doc.id in lacking and not ids.marked(leaf.rev):
            refused.append(Refusal(leaf.doc.id, leaf.rev, True, _BESIDE_REFUSED))
        else:
            fit.append(leaf)
    return fit


def _is_local(doc: SentDocument) -> bool:
    return bool(doc.id and doc.id.startswith(LOCAL))


async def _write(
    database: Database, docs: list[SentDocument], terms: WriteOptions, caller: Caller
) -> AsyncIterator[list[Object]]:
    seen = Counter[str]()
    for start in range(0, len(docs), PAGE_ROWS):
        rows: list[Object | Job[Decision]] = []
        jobs = []
        for index, doc in enumerate(docs[start : start + PAGE_ROWS], start):
            doc_id, own_terms = doc.id or new_id(database, terms, index), terms
            if doc_id.startswith(LOCAL):
                rows.append(await local.save(database, doc_id, doc))
                continue
            if terms.key:
                # A second write to one document in a request is not a retry of the first.
                seen[doc_id] += 1
                if seen[doc_id] > 1:
                    own_terms = replace(terms, key=digest(f"{terms.key} {seen[doc_id]}"))
            job = document_job(database, doc_id, doc, doc.rev, own_terms, caller)
            jobs.append(job)
            rows.append(job)
        await database.writer.run(jobs)
        yield [_row(row) if isinstance(row, Job) else row for row in rows]


def _row(job: Job[Decision]) -> Object:
    if job.error is None:
        return describe(job.id, job.value)
    if isinstance(job.error, SofaError) and job.error.status < 500:
        return {"id": job.id, **job.error.describe()}
    raise job.error
