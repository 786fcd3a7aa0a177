"""Preparing the process in which a command runs: its log, its limits and its signals."""

import asyncio
import logging
import resource
import signal
import sys
from contextlib import suppress

_FRAMES_PER_LEVEL = 10


def start_logging() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")


def allow_depth(levels: int) -> None:
    """Give the interpreter room to merge documents that nest this deeply."""
    sys.setrecursionlimit(1000 + _FRAMES_PER_LEVEL * levels)


def allow_connections() -> None:
    """Each open feed takes a descriptor, and a process often starts with leave for only 1,024."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    # macOS reports no limit, but refuses to lift it so far.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def stop_signal() -> asyncio.Event:
    """An event that SIGTERM and Ctrl-C set, instead of ending the process."""
    event, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, event.set)
    return event
