"""A server on its port: in this process, or in several workers that are kept running.

Workers listen with SO_REUSEPORT, so the kernel shares connections out among those that are alive.
A worker reads its settings from standard input, where other users cannot see them, answers with
one `Report`, and stops when that input ends, which it also does if this process is killed.
"""

import asyncio
import gc
import logging
import os
import signal
import socket
import ssl
import sys
import threading
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress

import msgspec
import uvloop
from aiohttp import web
from msgspec.structs import replace

from sofadb.access.redaction import redact_logs
from sofadb.cli.process import allow_connections, allow_depth, start_logging, stop_signal
from sofadb.errors import SetupError, SofaError
from sofadb.http.api import Api
from sofadb.settings import Settings
from sofadb.wording.system import os_cause

log = logging.getLogger(__name__)

_GRACE_SECONDS = 15
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 8.0
_STOP_SECONDS = _GRACE_SECONDS + 10


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[str]:
    """A running server's URL. On the way out, requests under way get time to finish."""
    allow_depth(settings.max_depth)
    # A merge in a thread holds the interpreter for this long each time the event loop wants it.
    sys.setswitchinterval(0.0005)
    # Requests make few cycles, and each collection would walk all that the imports left behind.
    gc.freeze()
    gc.set_threshold(20_000)
    # The loop would keep a list of all generators, only to close them when the process ends.
    sys.set_asyncgen_hooks(firstiter=None)
    allow_connections()
    async with Api.open(settings) as api:
        runner = web.ServerRunner(api.web_server(), shutdown_timeout=1)
        await runner.setup()
        try:
            yield await _listen(runner, settings)
        finally:
            for site in runner.sites:
                await site.stop()
            await api.drain(_GRACE_SECONDS)
            await runner.cleanup()


async def _listen(runner: web.ServerRunner, settings: Settings) -> str:
    tls, shared = _tls(settings), settings.workers > 1
    with _listen_errors(settings):
        await web.TCPSite(
            runner, settings.host, settings.port, backlog=1024, ssl_context=tls, reuse_port=shared
        ).start()
    return f"{'https' if tls else 'http'}://{_host(settings)}:{runner.addresses[0][1]}"


@contextmanager
def _listen_errors(settings: Settings) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os_cause(number) if number > 0 else "this machine has no such address: check --host"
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
        cause = os_cause(error)
        if isinstance(error, ssl.SSLError):
            cause = "give a certificate and its own key, both in PEM, the key without a password"
        raise SetupError(f"cannot use tls_cert and tls_key: {cause}") from None
    return context


class Report(msgspec.Struct, frozen=True):
    """Where a worker listens, or why it could not start."""

    url: str = ""
    error: str = ""


@asynccontextmanager
async def supervising(settings: Settings) -> AsyncIterator[str]:
    """The workers' URL, once all listen. On the way out, all are drained together."""
    with closing(await _reserve(settings)) as reserved:
        settings = replace(settings, port=reserved.sockets[0].getsockname()[1])
        reports: asyncio.Queue[Report] = asyncio.Queue()
        keepers = [asyncio.create_task(_keep(settings, reports)) for _ in range(settings.workers)]
        try:
            for _ in keepers:
                if (report := await reports.get()).error:
                    raise SetupError(report.error)
            yield report.url
        finally:
            for keeper in keepers:
                keeper.cancel()
            await asyncio.wait(keepers)


async def _reserve(settings: Settings) -> asyncio.Server:
    """Bound before SO_REUSEPORT is set, so another server's workers are not joined by mistake."""
    with _listen_errors(settings):
        reserved = await asyncio.get_running_loop().create_server(
            asyncio.Protocol, settings.host, settings.port, start_serving=False
        )
        for each in reserved.sockets:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    return reserved


async def _keep(settings: Settings, first_reports: asyncio.Queue[Report]) -> None:
    """Run one worker after another. Only the first one's failure to start is fatal."""
    first, pause = True, _FIRST_PAUSE_SECONDS
    while True:
        try:
            async with _worker() as process:
                url = await _start(process, settings)
                if first:
                    first_reports.put_nowait(Report(url))
                first, pause = False, _FIRST_PAUSE_SECONDS
                code = await process.wait()
                log.warning("worker %d ended with code %d; replacing it", process.pid, code)
        except SetupError as error:
            if first:
                first_reports.put_nowait(Report(error=error.reason))
                return
            log.warning("a worker could not start, and will be tried again: %s", error.reason)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        await asyncio.sleep(pause)


@asynccontextmanager
async def _worker() -> AsyncIterator[Process]:
    """In a session of its own, so that Ctrl-C reaches it only through this process."""
    try:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__),
            stdin=PIPE,
            stdout=PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
    except OSError as error:
        raise SetupError(f"cannot start a worker: {os_cause(error)}") from None
    try:
        yield process
    finally:
        await _stop(process)


async def _start(process: Process, settings: Settings) -> str:
    assert process.stdin and process.stdout
    process.stdin.write(msgspec.json.encode(settings) + b"\n")
    try:
        report = msgspec.json.decode(await process.stdout.readline(), type=Report)
    except msgspec.DecodeError:
        raise SetupError("a worker ended before it listened") from None
    if report.error:
        raise SetupError(report.error)
    return report.url


async def _stop(process: Process) -> None:
    assert process.stdin
    process.stdin.close()
    try:
        await asyncio.wait_for(process.wait(), _STOP_SECONDS)
    except TimeoutError:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def _work() -> None:
    """The life of a worker, at the other end of the pipes."""
    if not (line := sys.stdin.buffer.readline()):
        return
    threading.Thread(target=_follow_parent, daemon=True).start()
    start_logging()
    redact_logs()
    try:
        uvloop.run(_serve(msgspec.json.decode(line, type=Settings)))
    except SofaError as error:
        _send(Report(error=error.reason))
        sys.exit(2)


async def _serve(settings: Settings) -> None:
    async with serving(settings) as url:
        stop = stop_signal()
        _send(Report(url))
        await stop.wait()


def _send(report: Report) -> None:
    with suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), msgspec.json.encode(report) + b"\n")


def _follow_parent() -> None:
    """Input ends when the parent closes it or dies. The alarm ends a drain that hangs."""
    os.read(sys.stdin.fileno(), 1)
    signal.alarm(_STOP_SECONDS)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    _work()
