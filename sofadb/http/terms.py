"""What all kinds of write have in common: how they name a revision, their flags, their answer."""

import hashlib
from urllib.parse import unquote

import msgspec
from msgspec.structs import replace

from sofadb.couch import ids, inbound
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.writing import attachments
from sofadb.database.writing.transaction import Job
from sofadb.errors import BadRequest
from sofadb.history.graph import Decision
from sofadb.history.revision import check_rev
from sofadb.history.write import WriteOptions
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.wire.document import SentDocument, flat

_PLAIN = WriteOptions()


def read_terms(call: Call) -> WriteOptions:
    headers, options = call.request.headers, call.options
    key = headers.get("Idempotency-Key")
    if not (options.query or key or "If-Match" in headers):
        return _PLAIN
    strict = not options.flag("merge", True) or "If-Match" in headers
    on_conflict = None
    if "on_conflict" in options.query:
        on_conflict = options.choice("on_conflict", "keep", "reject")
    return WriteOptions(
        strict=strict,
        on_conflict=on_conflict,
        keep_conflicts=options.flag("keep_conflicts"),
        key=digest(f"{call.caller.name}:{key}") if key else "",
    )


def carrying(call: Call) -> WriteOptions:
    """For writes that change part of a document, and so do not say that its conflicts were seen."""
    return replace(read_terms(call), keep_conflicts=True)


def document_job(
    database: Database,
    doc_id: str,
    doc: SentDocument,
    rev: str | None,
    terms: WriteOptions,
    caller: Caller,
) -> Job[Decision]:
    if doc.deleted and rev and (loser := ids.entry_named(rev)):
        return inbound.clear_entry_job(database, doc_id, loser, caller)
    return database.write_job(doc_id, attachments.put(doc, rev), terms, caller)


def named_rev(call: Call, in_body: str | None = None) -> str | None:
    """The revision that the body, the query or If-Match names. They must agree."""
    tag = call.request.headers.get("If-Match")
    if tag is None and not call.options.query:
        return None if in_body is None else check_rev(in_body)
    if tag is not None:
        tag = unquote(tag.strip().removeprefix("W/").strip('"'))
    named = {check_rev(rev) for rev in (in_body, call.options.text("rev"), tag) if rev is not None}
    if len(named) > 1:
        raise BadRequest(f"the request names different revisions: {' and '.join(sorted(named))}")
    return named.pop() if named else None


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:32]


def new_id(database: Database, terms: WriteOptions, index: int = 0) -> str:
    """An id for a document sent without one. A retry must arrive at the same id.

    Other ids start with the time, so that new keys lie together and compactions move less.
    """
    if terms.key:
        return digest(f"{terms.key} {index}")
    return f"{database.author.now():012x}{database.author.token()[:20]}"


def describe(doc_id: str, step: Decision) -> Object:
    answer = {"ok": True, "id": doc_id, "status": step.status, "rev": step.rev}
    if step.status == "merged":
        answer["doc"] = msgspec.Raw(flat(doc_id, step.top))
    return answer


def answer_write(doc_id: str, step: Decision, status: int = 201) -> Answer:
    return answers.json(describe(doc_id, step), status, step.rev)
