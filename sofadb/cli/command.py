"""What the commands share."""

import asyncio
import signal
from argparse import ArgumentParser
from collections.abc import Callable
from typing import NoReturn, TypeAlias

from tqdm import tqdm

AddParser: TypeAlias = Callable[..., ArgumentParser]


def stop_signal() -> asyncio.Event:
    """An event that SIGTERM and Ctrl-C set, instead of ending the process."""
    event, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, event.set)
    return event


def progress_bar(unit: str, total: int | None = None) -> "tqdm[NoReturn]":
    """A bar on standard error, if that is a terminal."""
    return tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False, disable=None)


def shown(text: str) -> str:
    """Users' text, made safe for a terminal: no control character gets through."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
