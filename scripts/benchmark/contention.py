"""Steady workloads: every client reads one shared document, edits its own key, and writes it.

A read and its write count as one. wrk cannot tie an answer to a connection's next request, so the
clients are here, on bare sockets to take little processor time from the server.
"""

import asyncio
import re
import time
from typing import Any
from urllib.parse import urlsplit

import msgspec

from . import database, processes
from .client import call
from .documents import document
from .errors import BenchmarkError
from .measure import Measurement, Plan, Result
from .memory import Peaks
from .wrk import CONNECTIONS

PATH = f"{database.PATH}/shared"
_SCRIPT = "def merge(base, older, newer, context):\n    return context['merged']"
_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)
_PATIENCE_SECONDS = 60


def plain(plan: Plan) -> Result:
    return _contend(plan, None)


def scripted(plan: Plan) -> Result:
    return _contend(plan, {"scripts": [{"name": "accept", "source": _SCRIPT}]})


def expected(edits: list[int]) -> dict[str, Any]:
    """The document once each client has made so many edits."""
    return document(0) | {_key(client): count for client, count in enumerate(edits)}


def check(url: str, edits: list[int]) -> None:
    record = call(url, "GET", f"{PATH}/_record")
    if record["data"] != expected(edits) or record["conflicts"]:
        raise BenchmarkError("the shared document does not hold exactly the edits that were made")


def _key(client: int) -> str:
    return f"c{client}"


def _contend(plan: Plan, policy: object) -> Result:
    edits, peaks = [0] * CONNECTIONS, Peaks()
    with processes.empty_sofadb() as server:
        database.fill(server.url, plan.documents)
        if policy:
            call(server.url, "PUT", f"{database.PATH}/_design/merge", policy)
        call(server.url, "PUT", PATH, expected(edits))
        with peaks.watching("server", server.pid):
            trials = plan.alternate(
                lambda: asyncio.run(_slice(server.url, edits, plan.slice_seconds))
            )
        check(server.url, edits)
    return Result(trials, peaks.bytes)


async def _slice(url: str, edits: list[int], seconds: float) -> Measurement:
    address = urlsplit(url)
    waits: list[float] = []

    async def edit_until_the_end(client: int) -> None:
        reader, writer = await asyncio.open_connection(address.hostname, address.port)
        try:
            while (began := time.perf_counter()) < start + seconds:
                doc = msgspec.json.decode(await _exchange(reader, writer, "GET"))
                doc[_key(client)] += 1
                await _exchange(reader, writer, "PUT", msgspec.json.encode(doc))
                edits[client] += 1
                waits.append(time.perf_counter() - began)
        finally:
            writer.close()

    start = time.perf_counter()
    try:
        async with asyncio.timeout(seconds + _PATIENCE_SECONDS):
            await asyncio.gather(*map(edit_until_the_end, range(len(edits))))
    except (TimeoutError, asyncio.IncompleteReadError):
        raise BenchmarkError(f"a request for {PATH} got no answer") from None
    elapsed = time.perf_counter() - start
    if not waits:
        raise BenchmarkError("no edit was made in a whole slice; raise --slice-seconds")
    return Measurement(len(waits), elapsed, 1000 * sorted(waits)[len(waits) * 99 // 100])


async def _exchange(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, method: str, body: bytes = b""
) -> bytes:
    headers = f"Host: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    writer.write(f"{method} {PATH} HTTP/1.1\r\n{headers}\r\n\r\n".encode() + body)
    head = await reader.readuntil(b"\r\n\r\n")
    length = _LENGTH.search(head)
    answer = await reader.readexactly(int(length[1])) if length else b""
    if not (length and head.startswith(b"HTTP/1.1 2")):
        raise BenchmarkError(f"{method} {PATH} answered {head[9:12].decode()}: {answer.decode()}")
    return answer
