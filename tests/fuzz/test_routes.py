"""Every route, fed damaged requests: no 500, no hang. And `check` stays clean."""

import asyncio
import logging
from collections import Counter

import pytest
from aiohttp.http_exceptions import HttpProcessingError
from hypothesis import given
from yarl import URL

from sofadb.database.upkeep.check import check
from sofadb.http.routes import ROUTES
from sofadb.replication import scheduler
from tests.fuzz import wire
from tests.fuzz.damage import DICE, JSON, Damage, examples
from tests.fuzz.scene import Scene
from tests.processes import PATIENCE
from tests.wording.libraries import assert_own_words

INTRICATE = ("/{db}/_push", "/{db}/_bulk_docs", "/{db}/{id}")
QUERYING = ("_find", "_explain", "_index", "_view", "_changes")
REQUESTS_PER_SCENE = 25
FEED_SECONDS = 0.05
AFTERMATH = [
    "a?meta=true&revs=true&attachments=true",
    "a/_history?diff=true",
    "a/_conflicts",
    "_changes?style=all_docs&include_docs=true",
]


async def status_of(server, request: bytes) -> int:
    """0 for a feed that is still waiting, as it was asked to."""
    line = request.partition(b"\r\n")[0]
    may_wait = (b"/_changes" in line or b"/_db_updates" in line) and b"feed=" in line
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(server.url).port)
    try:
        writer.write(request)
        async with asyncio.timeout(FEED_SECONDS if may_wait else PATIENCE):
            _, status, rest = (await reader.read()).split(b" ", 2)
        if int(status) >= 400:
            assert_own_words(rest.partition(b"\r\n\r\n")[2].decode(errors="replace"))
        return int(status)
    except TimeoutError:
        if may_wait:
            return 0
        raise
    finally:
        writer.close()


async def use_what_was_written(server, scene: Scene) -> None:
    """What a write got past the checks must not trip up those who come after."""
    answers = [await server.get(f"db/{path}") for path in AFTERMATH]
    answers.append(await server.post("db/_records", {"docs": [{"id": "a"}, {"id": "new"}]}))
    answers.append(await server.patch("db/a", {"later": 1}))
    answers.append(await server.put("db/a", {"stale": 1}, rev=scene.revs[0]))
    assert max(answer.status for answer in answers) < 500


@pytest.mark.parametrize("route", ROUTES, ids=lambda route: f"{route.method} {route.path}")
async def test_a_route_survives(route, start_server, caplog, monkeypatch, record_property):
    monkeypatch.delattr(scheduler, "RemotePeer")  # Whatever is generated, no host is contacted.
    server = await start_server(password_iterations=1)
    queries = any(part in route.path for part in QUERYING)
    loop, statuses, scene = asyncio.get_running_loop(), Counter(), await Scene.set(server, queries)

    async def attempt(dice, junk) -> None:
        nonlocal scene
        request = wire.request(route, scene, Damage(dice, junk, scene.revs))
        try:
            statuses[status := await status_of(server, request)] += 1
            if 200 <= status < 300 and route.method != "GET" and route.path in INTRICATE:
                await use_what_was_written(server, scene)
            assert not [caplog.handler.format(r) for r in caplog.records if is_fault(r)]
            assert status < 500
        except Exception as error:
            error.add_note(repr(request))
            raise
        if statuses.total() % REQUESTS_PER_SCENE == 0 and route.method != "GET":
            await assert_sound(server)
            scene = await Scene.set(server, queries)

    @examples(60 if route.path in INTRICATE else 10)
    @given(DICE, JSON)
    def run(dice, junk):
        asyncio.run_coroutine_threadsafe(attempt(dice, junk), loop).result()

    await asyncio.to_thread(run)
    record_property("statuses", dict(statuses))
    await assert_sound(server)


async def assert_sound(server) -> None:
    assert [problem async for problem in check(server.catalog.store)] == []


def is_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs an error too when it answers broken HTTP with a 400."""
    broken_http = record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)
    return record.levelno >= logging.ERROR and not (broken_http and record.name == "aiohttp.server")


async def test_a_refusal_can_quote_a_header_that_is_not_utf8(server, db):
    head = b"PUT /db/a HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n"
    assert await status_of(server, head + b"Content-Type: multipart/related; \xc7\r\n\r\n") == 400
