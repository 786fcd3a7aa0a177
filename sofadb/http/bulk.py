"""Writing many documents in one request. All are checked first; then each has its own fate."""

from collections import Counter
from collections.abc import AsyncIterator

import msgspec
from aiohttp import web
from msgspec.structs import replace

from sofadb.database.database import Database
from sofadb.database.document import LOCAL, Limits, Submitted, parse_flat
from sofadb.errors import BadRequest, SofaError
from sofadb.history.revision import check_rev
from sofadb.history.write import Edit, Terms
from sofadb.http import answers, local
from sofadb.http.call import Call
from sofadb.http.terms import describe, digest, new_id, read_terms
from sofadb.jsontext import Object
from sofadb.pacing import paced
from sofadb.storage.contract import PAGE_ROWS


class _Bulk(msgspec.Struct):
    docs: list[msgspec.Raw]
    new_edits: bool = True
    all_or_nothing: bool = False


async def bulk_docs(call: Call) -> web.StreamResponse:
    database = await call.database()
    terms, bulk = read_terms(call), await call.json(_Bulk)
    if bulk.all_or_nothing or not bulk.new_edits:
        raise BadRequest("all_or_nothing and new_edits=false are not supported")
    docs = await paced(bulk.docs, lambda index, text: _parse(index, text, database.limits))
    rows = answers.enclosed(b"[", _write(database, docs, terms), b"]")
    return await answers.stream(call.request, rows, status=201)


def _parse(index: int, text: msgspec.Raw, limits: Limits) -> Submitted:
    try:
        doc = parse_flat(text, limits)
        if doc.id and doc.id.startswith(LOCAL):
            local.named_version(doc)
        elif doc.rev is not None:
            check_rev(doc.rev)
    except SofaError as error:
        raise error.at(f"docs[{index}]") from None
    return doc


async def _write(
    database: Database, docs: list[Submitted], terms: Terms
) -> AsyncIterator[list[Object]]:
    seen = Counter[str]()
    for start in range(0, len(docs), PAGE_ROWS):
        rows: dict[int, Object] = {}
        jobs = {}
        for index, doc in enumerate(docs[start : start + PAGE_ROWS], start):
            doc_id, own_terms = doc.id or new_id(database, terms, index), terms
            if doc_id.startswith(LOCAL):
                rows[index] = await local.save(database, doc_id, doc)
                continue
            if terms.key:
                # A second write to one document in a request is not a retry of the first.
                seen[doc_id] += 1
                if seen[doc_id] > 1:
                    own_terms = replace(terms, key=digest(f"{terms.key} {seen[doc_id]}"))
            jobs[index] = database.write_job(
                doc_id, Edit(doc.rev, doc.body, doc.deleted), own_terms
            )
        await database.writer.run(list(jobs.values()))
        for index, job in jobs.items():
            outcome = job.outcome()
            if not isinstance(outcome, SofaError):
                rows[index] = describe(job.id, outcome)
            elif outcome.status < 500:
                rows[index] = {"id": job.id, **outcome.describe()}
            else:
                raise outcome
        yield [rows[index] for index in sorted(rows)]
