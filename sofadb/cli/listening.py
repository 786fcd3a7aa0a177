"""A server in this process, on its port."""

import gc
import os
import ssl
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from aiohttp import web

from sofadb.cli.process import allow_depth
from sofadb.errors import SetupError
from sofadb.http.api import Api
from sofadb.settings import Settings

GRACE_SECONDS = 15


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[str]:
    """A running server's URL. On the way out, requests under way get time to finish."""
    allow_depth(settings.max_depth)
    # A merge in a thread holds the interpreter for this long each time the event loop wants it.
    sys.setswitchinterval(0.0005)
    # Requests make few cycles, and each collection would walk all that the imports left behind.
    gc.freeze()
    gc.set_threshold(20_000)
    async with Api.open(settings) as api:
        runner = web.ServerRunner(api.web_server(), shutdown_timeout=1)
        await runner.setup()
        try:
            yield await _listen(runner, settings)
        finally:
            for site in runner.sites:
                await site.stop()
            await api.drain(GRACE_SECONDS)
            await runner.cleanup()


async def _listen(runner: web.ServerRunner, settings: Settings) -> str:
    tls, shared = _tls(settings), settings.workers > 1
    with listen_errors(settings):
        await web.TCPSite(
            runner, settings.host, settings.port, backlog=1024, ssl_context=tls, reuse_port=shared
        ).start()
    return f"{'https' if tls else 'http'}://{_host(settings)}:{runner.addresses[0][1]}"


@contextmanager
def listen_errors(settings: Settings) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else str(error)
        raise SetupError(f"cannot listen on {_host(settings)}:{settings.port}: {cause}") from None


def _host(settings: Settings) -> str:
    return f"[{settings.host}]" if ":" in settings.host else settings.host


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if not (settings.tls_cert or settings.tls_key):
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key or None, password="")
    except OSError as error:
        raise SetupError(f"cannot use tls_cert and tls_key: {error.strerror}") from None
    return context
