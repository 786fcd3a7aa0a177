"""The API as an aiohttp server."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from aiohttp import web

from sofadb.database.author import SystemAuthor
from sofadb.database.catalog import Catalog
from sofadb.errors import SofaError, Unavailable
from sofadb.http import answers, cors, gate, session
from sofadb.http.call import Call
from sofadb.http.prompt import Prompt
from sofadb.http.router import Route, Router
from sofadb.http.routes import ROUTES
from sofadb.http.service import Service
from sofadb.settings import Settings
from sofadb.storage.opening import open_store

log = logging.getLogger(__name__)

_MAX_URL_BYTES = 64 << 10


class Api:
    def __init__(self, service: Service) -> None:
        self.service = service
        self._router = Router(ROUTES)
        self._under_way = 0

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings) -> AsyncIterator["Api"]:
        catalog = await Catalog.open(
            await open_store(settings.store, settings.data),
            partial(SystemAuthor, settings.node_name),
            settings.limits,
        )
        async with AsyncExitStack() as cleanup:
            cleanup.push_async_callback(catalog.close)
            service = Service(settings, catalog)
            cleanup.push_async_callback(service.close)
            yield cls(service)

    def server(self) -> web.Server:
        logged = self.service.settings.access_log
        return web.Server(
            self._handle,
            # A feed must end when its client leaves. A write is atomic either way.
            handler_cancellation=True,
            access_log=logging.getLogger("sofadb.access") if logged else None,
            auto_decompress=False,
            max_line_size=_MAX_URL_BYTES,
        )

    def stop_feeds(self) -> None:
        self.service.stop_feeds()

    async def drain(self, seconds: float) -> None:
        """End the feeds and let other requests finish. aiohttp would stop reading their bodies."""
        self.stop_feeds()
        deadline = time.monotonic() + seconds
        while self._under_way and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        self._under_way += 1
        try:
            response = await self._answer(request)
        finally:
            self._under_way -= 1
        cors.decorate(self.service.settings, request, response)
        if self.service.stopping:
            response.force_close()
        return response

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method == "OPTIONS" and cors.is_preflight(self.service.settings, request):
            return cors.preflight()
        try:
            route, parts = self._router.find(request.method, request.rel_url.raw_path)
            return await self._serve(route, Call(self.service, request, parts))
        except SofaError as error:
            return answers.failure(error)
        except Exception:
            log.exception("%s %r failed", request.method, request.rel_url.raw_path)
            return answers.failure(SofaError("the server failed; its log has the cause"))

    async def _serve(self, route: Route, call: Call) -> web.StreamResponse:
        if self._under_way > self.service.settings.max_requests:
            raise Unavailable("the server has too many requests under way", retry_after=1)
        try:
            await gate.admit(call, route.need)
            response = await route.handler(call)
            if type(response) is not Prompt:
                return response
            if self.service.settings.access_log:
                response.ordinary = False
            if len(response.body) > answers.LARGE_BYTES:  # type: ignore[arg-type]
                return await answers.paced_out(call, response)
            if call.login.renew and call.login.account and not response.cookies:
                session.give_cookie(call, response, call.login.account)
            return response
        finally:
            call.share.release()
