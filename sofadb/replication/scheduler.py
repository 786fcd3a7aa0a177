"""Replications that run inside a server: those asked for, and those written in `_replicator`."""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

import msgspec

from sofadb import jsontext
from sofadb.errors import Conflict, NotFound, SofaError
from sofadb.httpclient import Client, basic_auth, new_session
from sofadb.jsontext import Object
from sofadb.replication.filters import as_query, feed_filter
from sofadb.replication.local import LocalPeer
from sofadb.replication.peer import Peer
from sofadb.replication.remote import RemotePeer
from sofadb.replication.replicator import Plan, Replicator
from sofadb.service import Job, Service
from sofadb.wire.job import REPLICATOR, STATE, End, JobSpec

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 5.0


class Task:
    """A running replication."""

    running: asyncio.Task[object]

    def __init__(self, replicator: Replicator, doc_id: str | None = None) -> None:
        self.replicator = replicator
        self.doc_id = doc_id
        self.standing_by = doc_id is not None
        """Another server on the same store may be running it."""
        self.started = datetime.now(UTC)
        plan = replicator.plan
        ends = [replicator.source.name, replicator.target.name]
        what: list[object] = [*ends, plan.history, plan.doc_ids and sorted(plan.doc_ids), doc_id]
        what += [plan.choice] if plan.choice else []
        what += plan.omissions
        suffix = "+continuous" if plan.continuous else ""
        self.id = hashlib.sha256(jsontext.encode(what)).hexdigest()[:32] + suffix

    def status(self) -> Object:
        trouble = self.replicator.trouble
        return {
            "state": "crashing" if trouble else "running",
            "start_time": iso_time(self.started),
            "error_count": self.replicator.failures_in_a_row,
            "info": {"error": trouble.reason} if trouble else progress(self.replicator),
        }


def progress(replicator: Replicator) -> Object:
    place: Object = {"changes_pending": replicator.pending, "through_seq": replicator.seq}
    return _counts(replicator) | place


def _counts(replicator: Replicator) -> Object:
    """Under CouchDB's names."""
    summary = replicator.summary
    written = summary.ok + summary.merged
    read = written + summary.deleted + summary.failed
    return {
        "revisions_checked": replicator.checked,
        "missing_revisions_found": read,
        "docs_read": read,
        "docs_written": written,
        "doc_write_failures": summary.failed,
    }


async def job_status(job: Job, task: Task) -> Object:
    """As the server that runs the job has it, or last had it."""
    if not (task.standing_by and job.is_shared):
        return task.status()
    text = await job.status_elsewhere()
    status: Object = msgspec.json.decode(text) if text else {"state": "pending", "info": None}
    return status


class Scheduler:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._session = new_session()
        self.asked: dict[str, Task] = {}
        self.lasting: dict[str, Task] = {}
        self.unusable: dict[str, str] = {}
        """Why each job that cannot be started is so."""
        self._watcher = asyncio.create_task(self._watch())

    async def close(self) -> None:
        await _cancel(self._watcher)
        for task in self.tasks():
            await _cancel(task.running)
        await self._session.close()

    def tasks(self) -> list[Task]:
        every = [*self.asked.values(), *self.lasting.values()]
        return [task for task in every if not (task.running.done() or task.standing_by)]

    def replicator(self, spec: JobSpec) -> Replicator:
        source, target = self._peer(spec.source), self._peer(spec.target)
        plan = Plan(
            continuous=spec.continuous,
            create_target=spec.create_target,
            history=spec.history,
            doc_ids=None if spec.doc_ids is None else frozenset(spec.doc_ids),
            choice=feed_filter(spec.selector, spec.filter, spec.query_params),
            create_params=as_query(spec.create_target_params),
            since=spec.since_seq or 0,
            checkpoints=spec.use_checkpoints,
            winners_only=spec.winning_revs_only,
        )
        return Replicator(source, target, plan, self._service.limits)

    def _peer(self, end: str | End) -> Peer:
        end = End(end) if isinstance(end, str) else end
        # A database's name is shown to others, so what may hold a secret is never taken for one.
        if ":" not in end.url and "@" not in end.url:
            return LocalPeer(self._service, end.url)
        basic = end.auth.basic
        headers = basic_auth(basic.username, basic.password) if basic else {}
        return RemotePeer(Client(self._session, end.url, headers | end.headers))

    def start(self, spec: JobSpec) -> Task:
        """A replication that ends with the server. A continuous one is started only once."""
        spec.check_runnable()
        task = Task(self.replicator(spec))
        if task.id in self.asked:
            if spec.continuous:
                return self.asked[task.id]
            task.id += f"-{id(task):x}"
        task.running = asyncio.create_task(task.replicator.run())
        task.running.add_done_callback(lambda _: self._forget(task))
        self.asked[task.id] = task
        return task

    def _forget(self, task: Task) -> None:
        del self.asked[task.id]
        if not task.running.cancelled() and (error := task.running.exception()):
            log.warning("replication %s failed: %r", task.id, error)

    async def cancel(self, task_id: str) -> None:
        if task_id not in self.asked:
            raise NotFound("no such replication is running")
        await _cancel(self.asked[task_id].running)

    async def _watch(self) -> None:
        while True:
            try:
                async for doc_id, job in self._service.jobs.follow():
                    await self._refresh(doc_id, job)
            except NotFound:
                pass
            except SofaError as error:
                log.warning("cannot read %s: %r", REPLICATOR, error.reason)
                await asyncio.sleep(_PAUSE_SECONDS)
            self.unusable.clear()
            while self.lasting:
                await _cancel(self.lasting.popitem()[1].running)

    async def _refresh(self, doc_id: str, job: Job | None) -> None:
        self.unusable.pop(doc_id, None)
        if task := self.lasting.pop(doc_id, None):
            await _cancel(task.running)
        if job is None or STATE in job.data:
            return
        try:
            spec = await job.spec()
            spec.check_runnable()
            task = Task(self.replicator(spec), doc_id)
        except SofaError as error:
            self.unusable[doc_id] = error.reason
            return
        task.running = asyncio.create_task(_persist(job, task))
        self.lasting[doc_id] = task


async def _persist(job: Job, task: Task) -> None:
    """A lasting job waits out every failure, as CouchDB's do."""

    async def attempt() -> None:
        # The server that had it before may have just completed it.
        if await job.is_current():
            await task.replicator.run()
            await _complete(job, task.replicator)

    async def work() -> None:
        # The lease is kept between attempts, so that every server can tell why the job waits.
        task.standing_by = False
        try:
            await _insist(task, attempt)
        finally:
            task.standing_by = job.is_shared

    await _insist(task, lambda: job.alone(work, lambda: jsontext.encode(task.status())))


async def _insist(task: Task, attempt: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            return await attempt()
        except SofaError as error:
            task.replicator.trouble = error
        await asyncio.sleep(_PAUSE_SECONDS)


async def _complete(job: Job, replicator: Replicator) -> None:
    fields = {
        STATE: "completed",
        "_replication_state_time": iso_time(datetime.now(UTC)),
        "_replication_stats": _counts(replicator) | msgspec.to_builtins(replicator.summary),
    }
    try:
        await job.amend(fields)
    except Conflict:
        log.info("the job %r was changed as it ended, so it starts again", job.id)


def iso_time(moment: datetime) -> str:
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


async def _cancel(task: asyncio.Task[object]) -> None:
    task.cancel()
    await asyncio.wait([task])
