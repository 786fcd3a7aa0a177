"""One of the processes of `sofadb serve --workers`. `workers.py` is the other end of its pipes."""

import os
import signal
import sys
import threading
from contextlib import suppress

import msgspec
import uvloop

from sofadb.access.redaction import redact_logs
from sofadb.cli.listening import GRACE_SECONDS, serving
from sofadb.cli.process import start_logging, stop_signal
from sofadb.errors import SofaError
from sofadb.settings import Settings

STOP_SECONDS = GRACE_SECONDS + 10


class Report(msgspec.Struct, frozen=True):
    """Where a worker listens, or why it could not start."""

    url: str = ""
    error: str = ""


def main() -> None:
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
    signal.alarm(STOP_SECONDS)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    main()
