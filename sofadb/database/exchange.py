"""What a replicator asks of a database: what do you hold, give me records, take these."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import msgspec
from msgspec.structs import replace

from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.past import Past
from sofadb.database.record import Record, check_record, graph_record, revisions_of
from sofadb.database.writer import Job
from sofadb.errors import SofaError
from sofadb.history.graph import Step, ancestry
from sofadb.history.revision import Revision
from sofadb.jsontext import parse_as
from sofadb.pacing import breathe, paced, unhurried

Depth: TypeAlias = Literal["full", "top"]

RECORDS_BYTES = 4 << 20
_VERTEX_BYTES = 300
"""About what a revision adds to a record, apart from its data and entries."""
MAX_GRAPH = 20_000
"""Older revisions are not sent. To the receiver they look pruned."""


class Holding(msgspec.Struct, omit_defaults=True, gc=False):
    """What a replica has of a document."""

    rev: str
    vector: dict[str, int] = {}
    thin: bool = False
    """Some revisions came without their bodies."""


class Ask(msgspec.Struct, omit_defaults=True, gc=False):
    id: str
    have: Holding | None = None
    """Leave out what this holds."""
    only: list[str] | None = None
    """Send these revisions, with their bodies, instead of the ancestry."""


class Result(msgspec.Struct, omit_defaults=True, gc=False):
    id: str
    status: str
    rev: str | None = None
    clashes: int = 0
    error: str | None = None
    reason: str | None = None
    digests: list[str] | None = None
    """With `missing_stub`: the attachments to send before pushing again."""


async def holdings(database: Database, ids: Sequence[str]) -> list[Holding | None]:
    return [
        Holding(top.kept.revision.id, top.kept.revision.vector, top.thin) if top else None
        async for page in database.contents.tops(ids)
        for _, top in page
    ]


async def records(database: Database, asks: Sequence[Ask], depth: Depth) -> list[Record | None]:
    """Records for the first of `asks`: at least one, and no more once they are large."""
    found: list[Record | None] = []
    spent = 0
    async with database.snapshot() as contents:
        async for page in contents.tops([ask.id for ask in asks]):
            for doc_id, top in page:
                past = contents.past_of(doc_id, top)
                record, size = await _record(past, asks[len(found)], depth)
                found.append(record)
                if (spent := spent + size) > RECORDS_BYTES:
                    return found
    return found


async def _record(past: Past, ask: Ask, depth: Depth) -> tuple[Record | None, int]:
    top, have = past.top, ask.have
    if top is None:
        return None, 0
    if not top.parents:
        return graph_record(past.id, [top]), top.size + _VERTEX_BYTES
    heads = [head for rev in top.parents if top.join and (head := await past.get(rev))]
    chosen = {revision.id: revision for revision in (top, *heads)}
    withheld, spent = [], 0

    def choose(revision: Revision, with_body: bool) -> None:
        nonlocal spent
        if with_body and revision.body is not None and spent > RECORDS_BYTES:
            withheld.append(revision.id)
            with_body = False
        chosen[revision.id] = revision if with_body else replace(revision, body=None, conflicts=b"")
        spent += chosen[revision.id].size

    def is_held(revision: Revision) -> bool:
        return have is not None and (revision.id == have.rev or revision.is_within(have.vector))

    if ask.only is not None:
        async for rev in unhurried(ask.only):
            if rev not in chosen and (revision := await past.with_body(rev)):
                choose(revision, True)
    elif not have or have.rev != top.id:
        async for revision in ancestry(past, top, is_held):
            if revision.id not in chosen:
                choose(revision, depth == "full")
            if len(chosen) >= MAX_GRAPH:
                break
    record = graph_record(past.id, list(chosen.values()))
    record.withheld = withheld or msgspec.UNSET
    return record, sum(revision.size + _VERTEX_BYTES for revision in chosen.values())


async def push(database: Database, texts: Sequence[msgspec.Raw], caller: Caller) -> list[Result]:
    """A malformed record refuses the request. One that cannot be taken refuses only itself."""
    now = database.author.now()

    def read(index: int, text: msgspec.Raw) -> tuple[str, list[Revision] | SofaError]:
        try:
            record = parse_as(Record, text, "the record")
            check_record(record)
        except SofaError as error:
            raise error.at(f"records[{index}]") from None
        try:
            return record.id, revisions_of(record, database.limits, now)
        except SofaError as error:
            return record.id, error

    pushes = await paced(texts, read)
    jobs = {
        index: database.push_job(doc_id, revisions, caller)
        for index, (doc_id, revisions) in enumerate(pushes)
        if not isinstance(revisions, SofaError)
    }
    await database.run_pushes(list(jobs.values()))
    await breathe()
    return [
        refusal(doc_id, revisions) if isinstance(revisions, SofaError) else _result(jobs[index])
        for index, (doc_id, revisions) in enumerate(pushes)
    ]


def _result(job: Job[Step]) -> Result:
    outcome = job.outcome()
    if isinstance(outcome, SofaError):
        return refusal(job.id, outcome)
    return Result(job.id, outcome.status, outcome.rev, outcome.clashes)


def refusal(doc_id: str, error: SofaError) -> Result:
    """The failure of one document. A server that is in trouble fails them all instead."""
    if error.status >= 500:
        raise error
    return Result(
        doc_id,
        error.error,
        error.details.get("rev"),
        error=error.error,
        reason=error.reason,
        digests=error.details.get("digests"),
    )
