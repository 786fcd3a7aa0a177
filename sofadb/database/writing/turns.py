"""Whose turn it is to write a document. Those who waited together get one turn between them."""

import asyncio
import time
from collections import OrderedDict

from sofadb.database.writing.committer import Committer
from sofadb.database.writing.draft import Draft

_SPACING_SECONDS = 0.002
_LONGEST_SPACING_SECONDS = 0.1


class Turns:
    """Those of one database, in this process."""

    def __init__(self, committer: Committer) -> None:
        self.committer = committer
        self.commits: set[asyncio.Task[None]] = set()
        self._waiting: dict[str, list[tuple[asyncio.Future[SharedTurn | None], bool]]] = {}
        self._refusals: OrderedDict[str, float] = OrderedDict()
        """When each document's next may be answered."""

    def take(self, ids: list[str]) -> list[str]:
        """Those that nobody is writing. The caller must release each."""
        free = []
        for doc_id in ids:
            if doc_id not in self._waiting:
                self._waiting[doc_id] = []
                free.append(doc_id)
        return free

    async def wait(self, doc_id: str, alone: bool) -> "SharedTurn | None":
        """None if the caller has the turn to itself. It must commit or leave a shared one."""
        turn: asyncio.Future[SharedTurn | None] = asyncio.get_running_loop().create_future()
        self._waiting[doc_id].append((turn, alone))
        try:
            if shared := await turn:
                await shared.lock.acquire()
        except asyncio.CancelledError:
            if not turn.cancelled():
                given.count_out() if (given := turn.result()) else self.release(doc_id)
            raise
        return shared

    def release(self, doc_id: str) -> None:
        queue = self._waiting.pop(doc_id)
        if queue and (queue := [each for each in queue if not each[0].cancelled()]):
            count = next((n for n, (_, alone) in enumerate(queue) if alone), len(queue)) or 1
            self._waiting[doc_id] = queue[count:]
            shared = SharedTurn(self, doc_id, count) if count > 1 else None
            for turn, _ in queue[:count]:
                turn.set_result(shared)

    async def space_refusal(self, doc_id: str) -> None:
        """Await this before telling a writer that it lost, if it is one who will try again.

        A crowd that is told at once comes back at once, and all but one of it lose again.
        """
        now, due = time.monotonic(), self._refusals
        while due and next(iter(due.values())) < now:
            due.popitem(last=False)
        wait = min(due.pop(doc_id, now) - now, _LONGEST_SPACING_SECONDS)
        due[doc_id] = now + max(wait, 0) + _SPACING_SECONDS
        if wait > 0:
            await asyncio.sleep(wait)

    async def finish(self) -> None:
        while self.commits:
            await asyncio.wait(self.commits)


class SharedTurn:
    """Its writers change one draft, each in turn under the lock. Then it commits for them all."""

    def __init__(self, turns: Turns, doc_id: str, writers: int) -> None:
        self.id = doc_id
        self.lock = asyncio.Lock()
        self.draft: Draft | None = None
        self._turns = turns
        self._writers = writers
        self._results: list[asyncio.Future[bool]] = []

    def commit(self) -> asyncio.Future[bool]:
        """Whether the draft was committed, once the other writers are done with it too."""
        self._results.append(result := asyncio.get_running_loop().create_future())
        self.leave(spoil=False)
        return result

    def leave(self, spoil: bool) -> None:
        """A writer that stops half way may have spoiled the draft, so those before it try again."""
        if spoil:
            self.draft = None
            self._answer(False)
        self.lock.release()
        self.count_out()

    def count_out(self) -> None:
        self._writers -= 1
        if not self._writers:
            # In a task of its own, since any of the writers may be cancelled while it lasts.
            self._turns.commits.add(task := asyncio.create_task(self._commit()))
            task.add_done_callback(self._turns.commits.discard)

    async def _commit(self) -> None:
        try:
            if update := await self.draft.update() if self.draft else None:
                await self._turns.committer.commit([update])
            self._answer(not update or update.committed)
        except Exception as error:
            self._answer(error)
        finally:
            self._turns.release(self.id)

    def _answer(self, outcome: bool | Exception) -> None:
        results, self._results = self._results, []
        for result in results:
            if result.cancelled():
                continue
            if isinstance(outcome, Exception):
                result.set_exception(outcome)
            else:
                result.set_result(outcome)
