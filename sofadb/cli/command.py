"""What the commands share."""

import asyncio
import signal
from argparse import ArgumentParser
from collections.abc import Callable
from typing import TypeAlias

AddParser: TypeAlias = Callable[..., ArgumentParser]


def stop_signal() -> asyncio.Event:
    """An event that SIGTERM and Ctrl-C set, instead of ending the process."""
    event, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, event.set)
    return event
