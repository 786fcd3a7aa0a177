"""The API as an aiohttp server."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from sofadb.errors import SofaError, Unavailable
from sofadb.http import answers, cors, gate
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.http.connection import WebServer
from sofadb.http.router import Router
from sofadb.http.routes import REFUSED, ROUTES, session
from sofadb.http.server import Server
from sofadb.service import Service
from sofadb.settings import Settings

log = logging.getLogger(__name__)

_MAX_URL_BYTES = 64 << 10


class Api:
    def __init__(self, server: Server) -> None:
        self.server = server
        self._router = Router([*ROUTES, *REFUSED])
        self._under_way = 0

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings) -> AsyncIterator["Api"]:
        place = settings.store, settings.data, settings.node_name
        async with Service.open(*place, settings.limits, settings.prune_seconds) as service:
            await service.set_defaults(settings.default_kind, settings.default_policy)
            server = Server(settings, service)
            try:
                yield cls(server)
            finally:
                await server.scheduler.close()

    def web_server(self) -> web.Server:
        logged = self.server.settings.access_log
        return WebServer(
            self._handle,
            # A feed must end when its client leaves. A write is atomic either way.
            handler_cancellation=True,
            access_log=logging.getLogger("sofadb.access") if logged else None,
            auto_decompress=False,
            max_line_size=_MAX_URL_BYTES,
        )

    def stop_feeds(self) -> None:
        self.server.stop_feeds()

    async def drain(self, seconds: float) -> None:
        """End the feeds and let other requests finish. aiohttp would stop reading their bodies."""
        self.stop_feeds()
        deadline = time.monotonic() + seconds
        while self._under_way and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        server, settings = self.server, self.server.settings
        self._under_way += 1
        try:
            answer = await self._answer(request)
        except SofaError as error:
            answer = answers.failure(error)
        except Exception:
            log.exception("%s %r failed", request.method, request.rel_url.raw_path)
            answer = answers.failure(SofaError("the server failed; its log has the cause"))
        finally:
            self._under_way -= 1
        if settings.cors_origins and (isinstance(answer, Answer) or not answer.prepared):
            answer.headers.update(cors.headers(settings, request))
        if isinstance(answer, Answer):
            if not (settings.access_log or server.stopping):
                return await answer.send(request)
            answer = answer.response()
        if server.stopping:
            answer.force_close()
        return answer

    async def _answer(self, request: web.BaseRequest) -> Answer | web.StreamResponse:
        method, settings = request.method, self.server.settings
        if method == "OPTIONS" and cors.is_preflight(settings, request):
            return cors.preflight(request)
        route, parts = self._router.find(method, path := request.rel_url.raw_path)
        if self._under_way > settings.max_requests:
            raise Unavailable(
                "the server has too many requests under way (max_requests): try again",
                retry_after=1,
            )
        call = Call(self.server, request, parts, route.need)
        try:
            await gate.admit(call)
            if "+" in path and call.is_classic:
                # As in CouchDB, though not in a database's name, where a space would be illegal.
                name, _, rest = path[1:].partition("/")
                call.parts = self._router.find(method, f"/{name}/{rest.replace('+', '%20')}")[1]
            answer = await route.handler(call)
            if not isinstance(answer, Answer):
                return answer
            if call.login.renew and call.login.account:
                answer.headers.setdefault("Set-Cookie", session.cookie(call, call.login.account))
            if len(answer.body) > answers.LARGE_BYTES:
                return await answers.paced_out(call, answer)
            return answer
        except SofaError as error:
            return answers.failure(error, call.is_classic)
        finally:
            if call.memory.held:
                call.memory.release()
