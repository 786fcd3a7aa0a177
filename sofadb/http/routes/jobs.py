"""What a replicator calls, and running replications inside the server."""

import asyncio

import msgspec

from sofadb import jsontext
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.writing.requests import readable
from sofadb.errors import NotFound, Unavailable
from sofadb.history.revision import Revision
from sofadb.http import answers
from sofadb.http.body.counting import check_documents
from sofadb.http.body.jsonstream import BODY, Keys
from sofadb.http.call import Call
from sofadb.http.routes.views import active_builds
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.replication.scheduler import STATE, Task, job_status, progress
from sofadb.service import exchange
from sofadb.service.exchange import Ask, Depth
from sofadb.wire.document import DESIGN
from sofadb.wire.job import REPLICATOR, parse_job

_FOREVER = 1e9
_DOCUMENTS = Keys("data", "conflicts")
_GRAPH_VALUES = 100 * exchange.MAX_GRAPH
"""The longest history must get through, with the widest version vector on each revision."""


class _Holdings(msgspec.Struct):
    ids: list[str]


class _Records(msgspec.Struct):
    docs: list[Ask]
    history: Depth = "full"


class _Push(msgspec.Struct):
    records: list[msgspec.Raw]


class _Cancel(msgspec.Struct):
    cancel: bool = False
    replication_id: str | None = None


async def holdings(call: Call) -> Answer:
    database, asked = await call.database(), await call.json(_Holdings)
    return answers.json({"holdings": await exchange.holdings(database, asked.ids)})


async def records(call: Call) -> Answer:
    database, asked = await call.database(), await call.json(_Records)
    return answers.json({"records": await exchange.records(database, asked.docs, asked.history)})


async def push(call: Call) -> Answer:
    database, sent = await call.database(), await call.json(_Push, _DOCUMENTS, _GRAPH_VALUES)
    check_documents(len(sent.records), call.service.settings)
    return answers.json({"results": await exchange.push(database, sent.records, call.caller)})


async def replicate(call: Call) -> Answer:
    scheduler, text = call.service.scheduler, await call.counted_text()
    stop = jsontext.parse_as(_Cancel, text, BODY)
    if stop.cancel:
        task_id = stop.replication_id or Task(scheduler.replicator(parse_job(text))).id
        await scheduler.cancel(task_id)
        return answers.json({"ok": True, "_local_id": task_id})
    task = scheduler.start(parse_job(text))
    replicator = task.replicator
    # A wrong name or password is the caller's to hear about, also for a continuous one.
    while replicator.plan.continuous and not task.running.done():
        if replicator.pending is not None or replicator.checked or replicator.trouble:
            return answers.json({"ok": True, "_local_id": task.id}, 202)
        await asyncio.wait([task.running], timeout=0.01)
    ended = await call.service.idle(asyncio.wait([task.running]), _FOREVER)
    if not ended or task.running.cancelled():
        raise Unavailable("the replication was stopped before it had finished")
    task.running.result()
    summary = msgspec.to_builtins(replicator.summary)
    return answers.json(
        {
            "ok": True,
            "session_id": task.id,
            "source_last_seq": replicator.seq,
            "history": [progress(replicator)],
            "summary": summary,
        }
    )


async def active_tasks(call: Call) -> Answer:
    replications = [_active(task) for task in call.service.scheduler.tasks()]
    return answers.json(replications + await active_builds(call))


def _active(task: Task) -> Object:
    replicator = task.replicator
    return {
        "type": "replication",
        "replication_id": task.id,
        "doc_id": task.doc_id,
        "source": replicator.source.name,
        "target": replicator.target.name,
        "continuous": replicator.plan.continuous,
        "started_on": int(task.started.timestamp()),
        "error": replicator.trouble.reason if replicator.trouble else None,
        **progress(replicator),
        "summary": replicator.summary,
    }


async def scheduler_docs(call: Call) -> Answer:
    docs = []
    try:
        database = await call.service.catalog.get(REPLICATOR)
    except NotFound:
        pass
    else:
        docs = [
            await _job(call, database, doc_id, top.kept.revision)
            async for page in database.contents.documents(Span())
            for doc_id, top in page
            if not (top.kept.revision.deleted or doc_id.startswith(DESIGN))
        ]
    return answers.json({"total_rows": len(docs), "offset": 0, "docs": docs})


async def scheduler_doc(call: Call) -> Answer:
    database = await call.service.catalog.get(REPLICATOR)
    top = await readable(await database.contents.history(call.doc_id), None)
    return answers.json(await _job(call, database, call.doc_id, top))


async def _job(call: Call, database: Database, doc_id: str, top: Revision) -> Object:
    data, task = top.data, call.service.scheduler.lasting.get(doc_id)
    row: Object = {"database": REPLICATOR, "doc_id": doc_id, "id": task.id if task else None}
    if task is None or STATE in data:
        ends = {end: data.get(end) for end in ("source", "target")}
        row |= {end: at.get("url") if type(at) is dict else at for end, at in ends.items()}
        if reason := call.service.scheduler.unusable.get(doc_id):
            return row | {"state": "failed", "info": {"error": reason}}
        return row | {
            "state": data.get(STATE, "initializing"),
            "info": data.get("_replication_stats"),
        }
    row |= {"source": task.replicator.source.name, "target": task.replicator.target.name}
    return row | await job_status(database, doc_id, task)
