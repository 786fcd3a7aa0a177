"""The one path for every write to a document: load it, apply jobs to it, commit, or start over.

Jobs for a document that is being written wait, and then share one commit. That is only for speed.
Safety comes from the commit, which expects the top that was loaded.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic, TypeVar

from sofadb.database.layout import Keys
from sofadb.database.meter import Meter
from sofadb.database.writing.committer import Committer, Update
from sofadb.database.writing.draft import Draft
from sofadb.errors import SofaError
from sofadb.history.graph import Decision
from sofadb.pacing import breathe
from sofadb.storage.contract import PAGE_BYTES, PAGE_ROWS, Store
from sofadb.wire.document import DESIGN

T = TypeVar("T")

_DRAFTS_PER_BREATH = 128


class Job(Generic[T]):
    """Work on one document. It runs again if another writer gets in first.

    `work` must change the draft only as its last act, so that one that raises leaves no trace.
    """

    __slots__ = ("alone", "done", "error", "id", "value", "work")
    value: T

    def __init__(
        self, doc_id: str, work: Callable[[Draft], Awaitable[T]], alone: bool = False
    ) -> None:
        self.id = doc_id
        self.alone = alone
        """It needs a commit to itself, because it reads the stored history, not the draft's."""
        self.work = work
        self.error: Exception | None = None
        self.done: asyncio.Future[None] | None = None

    def result(self) -> T:
        if self.error:
            try:
                raise self.error
            finally:
                # The error's traceback holds this job, and a refusal may hold a large document.
                self.error = None
        return self.value

    def outcome(self) -> T | SofaError:
        return self.error if isinstance(self.error, SofaError) else self.result()


_Jobs = dict[str, list[Job[Any]]]


class Writer:
    def __init__(
        self,
        store: Store,
        committer: Committer,
        keys: Keys,
        meter: Meter,
        prepare: Callable[[], Awaitable[object]],
    ) -> None:
        self._prepare = prepare
        self._store = store
        self._committer = committer
        self._keys = keys
        self._writes = meter.writes
        self._queues: _Jobs = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def run(self, jobs: Sequence[Job[Any]]) -> None:
        """Return when each job has failed or is on disk. One document's jobs keep their order."""
        claimed: _Jobs = {}
        for job in jobs:
            if job.id in claimed:
                claimed[job.id].append(job)
            elif job.id in self._queues:
                job.done = asyncio.get_running_loop().create_future()
                self._queues[job.id].append(job)
            else:
                self._queues[job.id] = []
                claimed[job.id] = [job]
        if claimed:
            await self._serve(claimed)
        for job in jobs:
            if job.done:
                await job.done
        self._count(jobs)

    async def finish(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    def _count(self, jobs: Sequence[Job[Any]]) -> None:
        """A job is counted when it is over, since its work may run more than once."""
        for job in jobs:
            if job.error is None:
                if type(job.value) is Decision:
                    self._writes[job.value.status] += 1
            elif not job.alone:
                known = job.error if isinstance(job.error, SofaError) else SofaError
                self._writes[known.error] += 1

    async def _serve(self, claimed: _Jobs) -> None:
        pending = dict(claimed)
        try:
            while pending:
                await self._prepare()
                await self._attempt(pending)
            for doc_id in claimed:
                if doc_id.startswith(DESIGN):
                    await self._prepare()
                    break
        except Exception as error:
            for jobs in pending.values():
                for job in jobs:
                    job.error = error
        finally:
            for doc_id, jobs in claimed.items():
                self._release(doc_id, jobs)

    async def _attempt(self, pending: _Jobs) -> None:
        """Try each document once, and take those that are finished out of `pending`."""
        ids = list(pending)
        while ids:
            page = await self._store.get_many([self._keys.top(each) for each in ids[:PAGE_ROWS]])
            these, ids = ids[: len(page)], ids[len(page) :]
            updates: dict[str, Update] = {}
            size = 0
            for count, (doc_id, packed) in enumerate(zip(these, page, strict=True), 1):
                if count % _DRAFTS_PER_BREATH == 0:
                    await breathe()
                draft = Draft(self._store, self._keys, doc_id, packed)
                if draft.stored and draft.stored.lacks_entries:
                    if size > PAGE_BYTES or not await draft.read_entries():
                        continue
                    size += draft.stored.kept.revision.size
                for job in pending[doc_id]:
                    try:
                        job.value, job.error = await job.work(draft), None
                    except SofaError as error:
                        # Its frames hold the draft and the job, in a cycle that is freed late.
                        job.error = error.with_traceback(None)
                    except Exception as error:
                        job.error = error
                if update := await draft.update():
                    updates[doc_id] = update
                else:
                    del pending[doc_id]
            if updates:
                await self._committer.commit(list(updates.values()))
            for doc_id, update in updates.items():
                if update.committed:
                    del pending[doc_id]
            if ids:
                await breathe()

    def _release(self, doc_id: str, jobs: list[Job[Any]]) -> None:
        for job in jobs:
            if job.done and not job.done.cancelled():
                job.done.set_result(None)
        if waiting := self._queues.pop(doc_id):
            count = next((n for n, job in enumerate(waiting) if job.alone), len(waiting)) or 1
            self._queues[doc_id] = waiting[count:]
            task = asyncio.create_task(self._serve({doc_id: waiting[:count]}))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
