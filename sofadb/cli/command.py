"""What the commands share."""

import asyncio
import logging
import signal
import sys
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeAlias

import msgspec
from tqdm import tqdm

from sofadb import jsontext

AddParser: TypeAlias = Callable[..., ArgumentParser]

_FRAMES_PER_LEVEL = 10


def add_place(parser: ArgumentParser) -> None:
    """Either `--data` or `--store`."""
    place = parser.add_mutually_exclusive_group(required=True)
    place.add_argument("--data", metavar="DIR", type=Path, help="a data directory")
    place.add_argument("--store", metavar="URL", type=_filled, help="a postgresql:// URL")


def _filled(text: str) -> str:
    if not text:
        raise ArgumentTypeError("it is empty")
    return text


def start_logging() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")


def allow_depth(levels: int) -> None:
    """Give the interpreter room to merge documents that nest this deeply."""
    sys.setrecursionlimit(1000 + _FRAMES_PER_LEVEL * levels)


def print_json(value: jsontext.Json) -> None:
    """Indented, and in UTF-8 whatever the locale."""
    sys.stdout.buffer.write(msgspec.json.format(jsontext.encode(value)) + b"\n")
    sys.stdout.buffer.flush()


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
