"""A request that is not HTTP never reaches a route. Its refusal is JSON all the same."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from sofadb import jsontext
from sofadb.errors import BadRequest

_TOO_LONG = "the URL or a header is too long: shorten it, or send long options in a POST's body"
_NOT_HTTP = (
    "the request is not valid HTTP: percent-encode its URL, check its headers, "
    "and check whether the address needs http or https"
)


class WebServer(web.Server):
    def __init__(
        self,
        handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]],
        *,
        handler_cancellation: bool,
        **options: Any,
    ) -> None:
        super().__init__(handler, handler_cancellation=handler_cancellation)
        self._options = options

    def __call__(self) -> web.RequestHandler:
        return _Connection(self, loop=asyncio.get_running_loop(), **self._options)


class _Connection(web.RequestHandler):
    __slots__ = ()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        response = super().handle_error(request, status, exc, message)
        if status == BadRequest.status and isinstance(response, web.Response):
            refusal = BadRequest(_TOO_LONG if isinstance(exc, LineTooLong) else _NOT_HTTP)
            response.content_type = "application/json"
            response.body = jsontext.encode(refusal.describe())
        return response
