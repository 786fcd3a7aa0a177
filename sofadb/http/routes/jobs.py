"""Replications that run inside the server, and what else it is busy with."""

import asyncio
from contextlib import suppress
from email.utils import format_datetime, formatdate

import msgspec

from sofadb import jsontext
from sofadb.errors import NotFound, Unavailable, bad_query
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.body.jsonstream import BODY
from sofadb.http.call import Call
from sofadb.http.options import read_window
from sofadb.jsontext import Object
from sofadb.replication.scheduler import Task, iso_time, job_status, progress
from sofadb.service import Job
from sofadb.wire.job import REPLICATOR, STATE, parse_job

_FOREVER = 1e9
_ID_VERSION = 4
"""The version of CouchDB's protocol that an answer claims. Its clients require the field."""
_STATES = ("initializing", "error", "running", "pending", "crashing", "completed", "failed")


class _Cancel(msgspec.Struct):
    cancel: bool = False
    replication_id: str | None = None
    id: str | None = None
    local_id: str | None = msgspec.field(name="_local_id", default=None)


async def replicate(call: Call) -> Answer:
    scheduler, text = call.server.scheduler, await call.counted_text()
    stop = jsontext.parse_as(_Cancel, text, BODY)
    if stop.cancel:
        named = stop.replication_id or stop.id or stop.local_id
        task_id = named or Task(scheduler.replicator(parse_job(text))).id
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
    return answers.json(_outcome(task))


def _outcome(task: Task) -> Object:
    """Its `history` holds this run alone."""
    replicator, counts = task.replicator, progress(task.replicator)
    run: Object = {
        "session_id": task.id,
        "start_time": format_datetime(task.started, usegmt=True),
        "end_time": formatdate(usegmt=True),
        "start_last_seq": replicator.first_seq,
        "end_last_seq": replicator.seq,
        "recorded_seq": replicator.seq,
        "missing_checked": replicator.checked,
        "missing_found": counts["docs_read"],
        **counts,
    }
    outcome: Object = {
        "ok": True,
        "session_id": task.id,
        "source_last_seq": replicator.seq,
        "replication_id_version": _ID_VERSION,
        "history": [run],
        "summary": replicator.summary,
    }
    if not (replicator.checked or counts["docs_read"]):
        outcome["no_changes"] = True
    if replicator.plan.doc_ids is not None:
        repeated = "start_time", "end_time", "docs_read", "docs_written", "doc_write_failures"
        outcome |= {name: run[name] for name in repeated}
    return outcome


async def active_tasks(call: Call) -> Answer:
    replications = [_active(call, task) for task in call.server.scheduler.tasks()]
    return answers.json([*replications, *await call.service.index_builds()])


def _active(call: Call, task: Task) -> Object:
    replicator = task.replicator
    return {
        "type": "replication",
        "replication_id": task.id,
        **_origin(call, task),
        "continuous": replicator.plan.continuous,
        "started_on": int(task.started.timestamp()),
        "error": replicator.trouble.reason if replicator.trouble else None,
        **progress(replicator),
        "summary": replicator.summary,
    }


def _origin(call: Call, task: Task) -> Object:
    return {
        "node": call.server.settings.node_name,
        "database": REPLICATOR if task.doc_id else None,
        "doc_id": task.doc_id,
        "source": task.replicator.source.name,
        "target": task.replicator.target.name,
    }


async def scheduler_jobs(call: Call) -> Answer:
    tasks = sorted(call.server.scheduler.tasks(), key=lambda task: task.id)
    return _page(call, "jobs", [_running(call, task) for task in tasks])


def _running(call: Call, task: Task) -> Object:
    started = iso_time(task.started)
    history = [{"timestamp": started, "type": kind} for kind in ("started", "added")]
    return {"id": task.id, **_origin(call, task), **task.status(), "history": history}


async def scheduler_docs(call: Call) -> Answer:
    states, docs = set((call.options.text("states") or "").lower().split(",")) - {""}, []
    if not states.issubset(_STATES):
        raise bad_query(f"states may name only {', '.join(_STATES)}")
    with suppress(NotFound):
        docs = [await _job(call, job) for job in await call.service.jobs.all()]
    return _page(call, "docs", [doc for doc in docs if not states or str(doc["state"]) in states])


def _page(call: Call, name: str, rows: list[Object]) -> Answer:
    window = read_window(call.options)
    page = rows[window.skip :][: window.limit]
    return answers.json({"total_rows": len(rows), "offset": window.skip, name: page})


async def scheduler_doc(call: Call) -> Answer:
    return answers.json(await _job(call, await call.service.jobs.get(call.doc_id)))


async def _job(call: Call, job: Job) -> Object:
    data, task = job.data, call.server.scheduler.lasting.get(job.id)
    row: Object = {"database": REPLICATOR, "doc_id": job.id, "id": task.id if task else None}
    if task is None or STATE in data:
        ends = {end: data.get(end) for end in ("source", "target")}
        row |= {end: at.get("url") if type(at) is dict else at for end, at in ends.items()}
        if reason := call.server.scheduler.unusable.get(job.id):
            return row | {"state": "failed", "info": {"error": reason}, "error_count": 1}
        return row | {
            "state": data.get(STATE, "initializing"),
            "info": data.get("_replication_stats"),
            "error_count": 0,
            "last_updated": data.get("_replication_state_time"),
        }
    row |= {"source": task.replicator.source.name, "target": task.replicator.target.name}
    return row | await job_status(job, task)
