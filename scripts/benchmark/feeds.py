"""Many clients that follow one database. They are bare sockets, to take little processor time."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from statistics import median
from urllib.parse import urlsplit

from . import memory, processes
from .client import Connection, address, call, headers
from .documents import document, encode
from .errors import BenchmarkError
from .measure import Measurement, Plan, Turns, timed
from .results import Figure
from .stage import Stage, staged

_LIVE_FEEDS = 200
_WRITES = 100
_IDLE_FACTOR = 10
_MAX_IDLE_MEGABYTES = 500
_PATIENCE_SECONDS = 120
_AT_ONCE = 100
"""Connections, so that the server's backlog does not overflow."""


class _Listener(asyncio.Protocol):
    """Counts the rows that come."""

    def __init__(self, url: str, query: str, rows: int) -> None:
        fields = {"Host": address(url), **headers(url)}
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        self._request = f"GET {urlsplit(url).path}/_changes?{query} HTTP/1.1\r\n{head}\r\n"
        self._left, self._tail = rows, b""
        self.answered, self.done = asyncio.Event(), asyncio.Event()

    @property
    def is_satisfied(self) -> bool:
        return self._left == 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.WriteTransport)
        transport.write(self._request.encode())

    def data_received(self, data: bytes) -> None:
        mark, text = b'"changes":', self._tail + data
        self._left, self._tail = self._left - text.count(mark), text[1 - len(mark) :]
        self.answered.set()
        if self._left <= 0:
            self.done.set()

    def connection_lost(self, error: Exception | None) -> None:
        self.answered.set()
        self.done.set()


async def _listen(urls: list[str], query: str, rows: int, stack: ExitStack) -> list[_Listener]:
    """Returns when each has had the beginning of its answer."""

    async def one(url: str) -> _Listener:
        parts, listener = urlsplit(url), _Listener(url, query, rows)
        transport, _ = await asyncio.get_running_loop().create_connection(
            lambda: listener, parts.hostname or "", parts.port or 80
        )
        stack.callback(transport.close)
        await listener.answered.wait()
        return listener

    listeners = []
    for start in range(0, len(urls), _AT_ONCE):
        listeners += await asyncio.gather(*map(one, urls[start : start + _AT_ONCE]))
    return listeners


async def _heard(listeners: list[_Listener]) -> None:
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            for listener in listeners:
                await listener.done.wait()
    except TimeoutError:
        pass
    if not all(listener.is_satisfied for listener in listeners):
        raise BenchmarkError("a feed did not show each write once")


def live(plan: Plan, stage: Stage) -> Turns:
    """One client writes, and every feed must show each write with its document."""
    database = stage.databases[0]
    urls = [database.urls[n % len(database.urls)] for n in range(_LIVE_FEEDS)]
    bodies = [encode(document(number)).encode() for number in range(min(_WRITES, plan.documents))]

    def write_all() -> None:
        with closing(Connection(urls[0])) as connection:
            for body in bodies:
                connection.send("POST", "", body)

    async def repetition() -> Measurement:
        since = call(urls[0], "GET")["update_seq"]
        query = f"feed=continuous&since={since}&heartbeat=500&include_docs=true"
        with ExitStack() as stack:
            listeners = await _listen(urls, query, len(bodies), stack)
            began = time.perf_counter()
            await asyncio.to_thread(write_all)
            await _heard(listeners)
            return Measurement(len(bodies) * len(listeners), time.perf_counter() - began)

    return (asyncio.run(repetition()) for _ in range(plan.repetitions))


def idle(plan: Plan) -> Iterator[Figure]:
    many = _IDLE_FACTOR * plan.members
    processes.allow_files(many + 100)
    with staged(plan.subject, 1) as stage:
        url, [pid] = stage.urls[0], stage.site.pids
        rounds = [asyncio.run(_one_write(url, pid, plan.members)) for _ in range(plan.slices)]
        title = f"with {plan.members:,} longpoll feeds open"
        yield Figure(f"Processor time of a write {title}", median(r[0] for r in rounds), "ms")
        yield Figure("Slowest read during that write", median(r[1] for r in rounds), "ms")
        with memory.watching([pid]) as peak:
            asyncio.run(_one_write(url, pid, many))
        title = f"Peak anonymous RSS with {many:,} feeds open"
        yield Figure(title, peak.anonymous / 1e6, "MB", _MAX_IDLE_MEGABYTES)


async def _one_write(url: str, pid: int, feeds: int) -> tuple[float, float]:
    """The server's processor time until all have its row, and the slowest read, in milliseconds."""

    def read_meanwhile() -> float:
        with closing(Connection(url)) as connection:
            waits = [timed(connection.send, "GET", "/doc-00000000")[1]]
            while not heard.done():
                time.sleep(0.005)
                waits.append(timed(connection.send, "GET", "/doc-00000000")[1])
        return max(waits)

    with ExitStack() as stack:
        listeners = await _listen([url] * feeds, "feed=longpoll&since=now", 1, stack)
        before, heard = processes.cpu_seconds(pid), asyncio.create_task(_heard(listeners))
        slowest, *_ = await asyncio.gather(
            asyncio.to_thread(read_meanwhile), asyncio.to_thread(call, url, "POST", "", {}), heard
        )
        return 1000 * (processes.cpu_seconds(pid) - before), 1000 * slowest
