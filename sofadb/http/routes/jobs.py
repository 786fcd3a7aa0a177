"""Replications that run inside the server, and what else it is busy with."""

import asyncio
from contextlib import suppress

import msgspec

from sofadb import jsontext
from sofadb.errors import NotFound, Unavailable
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.body.jsonstream import BODY
from sofadb.http.call import Call
from sofadb.jsontext import Object
from sofadb.replication.scheduler import STATE, Task, job_status, progress
from sofadb.service import Job
from sofadb.wire.job import REPLICATOR, parse_job

_FOREVER = 1e9


class _Cancel(msgspec.Struct):
    cancel: bool = False
    replication_id: str | None = None


async def replicate(call: Call) -> Answer:
    scheduler, text = call.server.scheduler, await call.counted_text()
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
    ended = await call.server.idle(asyncio.wait([task.running]), _FOREVER)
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
    replications = [_active(task) for task in call.server.scheduler.tasks()]
    return answers.json([*replications, *await call.service.index_builds()])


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
    with suppress(NotFound):
        docs = [await _job(call, job) for job in await call.service.jobs.all()]
    return answers.json({"total_rows": len(docs), "offset": 0, "docs": docs})


async def scheduler_doc(call: Call) -> Answer:
    return answers.json(await _job(call, await call.service.jobs.get(call.doc_id)))


async def _job(call: Call, job: Job) -> Object:
    data, task = job.data, call.server.scheduler.lasting.get(job.id)
    row: Object = {"database": REPLICATOR, "doc_id": job.id, "id": task.id if task else None}
    if task is None or STATE in data:
        ends = {end: data.get(end) for end in ("source", "target")}
        row |= {end: at.get("url") if type(at) is dict else at for end, at in ends.items()}
        if reason := call.server.scheduler.unusable.get(job.id):
            return row | {"state": "failed", "info": {"error": reason}}
        return row | {
            "state": data.get(STATE, "initializing"),
            "info": data.get("_replication_stats"),
        }
    row |= {"source": task.replicator.source.name, "target": task.replicator.target.name}
    return row | await job_status(job, task)
