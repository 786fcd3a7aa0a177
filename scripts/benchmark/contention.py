"""Steady works: every client reads one shared document, edits its own key, and writes it.

A read and its accepted write count as one. wrk cannot tie an answer to a connection's next
request, so the clients are here, on bare sockets to take little processor time from the server.
"""

import asyncio
import re
import time
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import msgspec

from . import documents
from .client import address, call, headers
from .errors import BenchmarkError
from .measure import Measurement, Plan, Turns, p99_ms
from .stage import Stage
from .wrk import CONNECTIONS

PATH = "/shared"
_SCRIPT = "def merge(base, older, newer, context):\n    return context['merged']"
_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)
_PATIENCE_SECONDS = 60


@dataclass
class Editor:
    url: str
    key: str
    edits: int = 0


def plain(plan: Plan, stage: Stage) -> Turns:
    urls = stage.urls
    editors = [Editor(urls[number % len(urls)], f"c{number}") for number in range(CONNECTIONS)]
    teams = {
        database.urls[0]: [editor for editor in editors if editor.url in database.urls]
        for database in stage.databases
    }
    for url, team in teams.items():
        call(url, "PUT", PATH, expected(team))
    yield from plan.sliced(lambda: asyncio.run(_slice(plan, editors)))
    for url, team in teams.items():
        check(url, team)


def scripted(plan: Plan, stage: Stage) -> Turns:
    policy = {"scripts": [{"name": "accept", "source": _SCRIPT}]}
    for database in stage.databases:
        call(database.admin_url, "PUT", "/_design/merge", policy)
    return plain(plan, stage)


def expected(editors: list[Editor]) -> dict[str, Any]:
    return documents.document(0) | {editor.key: editor.edits for editor in editors}


def check(url: str, editors: list[Editor]) -> None:
    """Every edit is there, and no conflict, which would show as one more field."""
    documents.check(call(url, "GET", f"{PATH}?conflicts=true"), expected(editors))


async def _slice(plan: Plan, editors: list[Editor]) -> Measurement:
    waits: list[float] = []

    async def edit_until_the_end(editor: Editor) -> None:
        parts = urlsplit(editor.url)
        reader, writer = await asyncio.open_connection(parts.hostname, parts.port or 80)
        fields = {"Host": address(editor.url), **headers(editor.url)}
        head = f"{parts.path}{PATH} HTTP/1.1\r\n"
        head += "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        get, put = f"GET {head}\r\n".encode(), f"PUT {head}Content-Length: ".encode()
        began = time.perf_counter()
        try:
            while time.perf_counter() < start + plan.slice_seconds:
                writer.write(get)
                doc = msgspec.json.decode(await _answer(reader))
                doc[editor.key] += 1
                body = msgspec.json.encode(doc)
                writer.write(b"%b%d\r\n\r\n%b" % (put, len(body), body))
                if await _answer(reader, may_conflict=not plan.subject.merges):
                    editor.edits += 1
                    waits.append(time.perf_counter() - began)
                    began = time.perf_counter()
        finally:
            writer.close()

    start = time.perf_counter()
    try:
        async with asyncio.timeout(plan.slice_seconds + _PATIENCE_SECONDS):
            await asyncio.gather(*map(edit_until_the_end, editors))
    except (TimeoutError, asyncio.IncompleteReadError):
        raise BenchmarkError("a request for the shared document got no answer") from None
    elapsed = time.perf_counter() - start
    if not waits:
        raise BenchmarkError("no edit was made in a whole slice; raise --slice-seconds")
    return Measurement(len(waits), elapsed, p99_ms(waits))


async def _answer(reader: asyncio.StreamReader, may_conflict: bool = False) -> bytes:
    """The body of a success, or nothing for a 409 that is allowed."""
    head = await reader.readuntil(b"\r\n\r\n")
    if not (length := _LENGTH.search(head)):
        raise BenchmarkError("an answer for the shared document has no Content-Length")
    status, body = int(head[9:12]), await reader.readexactly(int(length[1]))
    if status == 409 and may_conflict:
        return b""
    if status >= 300:
        raise BenchmarkError(f"the shared document answered {status}: {body.decode()}")
    return body
