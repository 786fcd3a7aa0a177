"""Writing many documents in one request. All are checked first; then each has its own fate."""

from collections import Counter
from collections.abc import AsyncIterator
from functools import partial

import msgspec
from aiohttp import web
from msgspec.structs import replace

from sofadb.couch import inbound
from sofadb.database.attaching import upload_inline
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.document import LOCAL, Limits, Submitted, parse_flat
from sofadb.database.writer import Job
from sofadb.errors import BadRequest, SofaError
from sofadb.history.graph import Step
from sofadb.history.revision import check_rev
from sofadb.history.write import Terms
from sofadb.http import answers, local
from sofadb.http.call import Call
from sofadb.http.terms import describe, digest, document_job, new_id, read_terms
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.pacing import paced
from sofadb.storage.contract import PAGE_ROWS


class _Bulk(msgspec.Struct):
    docs: list[msgspec.Raw]
    new_edits: bool = True
    all_or_nothing: bool = False


async def bulk_docs(call: Call) -> Answer | web.StreamResponse:
    database = await call.database()
    terms, bulk = read_terms(call), await call.json(_Bulk)
    if bulk.all_or_nothing:
        raise BadRequest("all_or_nothing is not supported")
    docs = await paced(bulk.docs, partial(_parse, database.limits))
    for index, doc in enumerate(docs):
        if doc.attachments:
            try:
                await upload_inline(database.blobs, doc, database.limits.attachment_bytes)
            except SofaError as error:
                raise error.at(f"docs[{index}]") from None
    if not (bulk.new_edits and call.options.flag("new_edits", True)):
        return answers.json(await _replicate(database, docs, call.caller), 201)
    rows = answers.enclosed(b"[", _write(database, docs, terms, call.caller), b"]")
    return await answers.stream(call, rows, status=201)


def _parse(limits: Limits, index: int, text: msgspec.Raw) -> Submitted:
    try:
        doc = parse_flat(text, limits)
        if doc.id and doc.id.startswith(LOCAL):
            local.named_version(doc)
        elif doc.rev is not None:
            check_rev(doc.rev)
    except SofaError as error:
        raise error.at(f"docs[{index}]") from None
    return doc


async def _replicate(database: Database, docs: list[Submitted], caller: Caller) -> list[Object]:
    """Only refusals are reported."""
    failures = await inbound.accept(database, [doc for doc in docs if not _is_local(doc)], caller)
    for doc in filter(_is_local, docs):
        await local.save(database, doc.id or "", doc)
    return [{"id": doc_id, "rev": rev, **error.describe()} for doc_id, rev, error in failures]


def _is_local(doc: Submitted) -> bool:
    return bool(doc.id and doc.id.startswith(LOCAL))


async def _write(
    database: Database, docs: list[Submitted], terms: Terms, caller: Caller
) -> AsyncIterator[list[Object]]:
    seen = Counter[str]()
    for start in range(0, len(docs), PAGE_ROWS):
        rows: list[Object | Job[Step]] = []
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


def _row(job: Job[Step]) -> Object:
    if job.error is None:
        return describe(job.id, job.value)
    if isinstance(job.error, SofaError) and job.error.status < 500:
        return {"id": job.id, **job.error.describe()}
    raise job.error
