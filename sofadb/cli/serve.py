"""`sofadb serve`."""

import os
import ssl
import sys
from argparse import Namespace
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from sofadb import settings as configuration
from sofadb.access.redaction import redact_logs
from sofadb.cli.command import AddParser, allow_depth, stop_signal
from sofadb.errors import SetupError
from sofadb.http.api import Api
from sofadb.http.gate import is_loopback
from sofadb.settings import Settings
from sofadb.version import VERSION

_FLAGS = {
    "host": ("H", "the address to listen on (default 127.0.0.1)"),
    "port": ("P", "the port to listen on; 0 takes any free one (default 5984)"),
    "data": ("DIR", "where the databases are kept (default ./data)"),
    "store": ("URL", "a postgresql:// URL to keep them there instead"),
    "node": ("NAME", "this server's name in histories (default: the host name)"),
}
_GRACE_SECONDS = 15


def register(add_parser: AddParser) -> None:
    parser = add_parser(
        "serve",
        help="run the server",
        description="Run the server. Flags override SOFADB_* variables, which override the file.",
    )
    for name, (metavar, text) in _FLAGS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=text)
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings")
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    flags = {name: value for name in _FLAGS if (value := getattr(options, name)) is not None}
    settings = configuration.load(flags, os.environ, options.config)
    if not (settings.admin or settings.admins or is_loopback(settings.host)):
        raise SetupError(
            f"with no admin, anyone who reached {settings.host} could do anything: "
            "set SOFADB_ADMIN=name:password, or listen on 127.0.0.1"
        )
    redact_logs()
    stop = stop_signal()
    async with serving(settings) as url:
        print(f"SofaDB {VERSION} is listening on {url}", flush=True)
        await stop.wait()
    return 0


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[str]:
    """A running server's URL. On the way out, requests under way get time to finish."""
    allow_depth(settings.max_depth)
    # A merge in a thread holds the interpreter for this long each time the event loop wants it.
    sys.setswitchinterval(0.0005)
    async with Api.open(settings) as api:
        runner = web.ServerRunner(api.server(), shutdown_timeout=1)
        await runner.setup()
        try:
            yield await _listen(runner, settings)
        finally:
            for site in runner.sites:
                await site.stop()
            await api.drain(_GRACE_SECONDS)
            await runner.cleanup()


async def _listen(runner: web.ServerRunner, settings: Settings) -> str:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    tls = _tls(settings)
    try:
        await web.TCPSite(
            runner, settings.host, settings.port, backlog=1024, ssl_context=tls
        ).start()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else str(error)
        raise SetupError(f"cannot listen on {host}:{settings.port}: {cause}") from None
    return f"{'https' if tls else 'http'}://{host}:{runner.addresses[0][1]}"


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if not (settings.tls_cert or settings.tls_key):
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key or None, password="")
    except OSError as error:
        raise SetupError(f"cannot use tls_cert and tls_key: {error.strerror}") from None
    return context
