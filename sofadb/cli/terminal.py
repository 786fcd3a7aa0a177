"""Printing and asking. Nothing here knows of documents."""

import os
import signal
import sys
from collections.abc import AsyncIterator, Callable

import msgspec

from sofadb import jsontext

RED, GREEN, YELLOW = 31, 32, 33


def shown(text: str) -> str:
    """Users' text, made safe for a terminal: no control character gets through."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def painted(text: str, colour: int) -> str:
    plain = not sys.stdout.isatty() or os.getenv("NO_COLOR") or os.getenv("TERM") == "dumb"
    return shown(text) if plain else f"\x1b[{colour}m{shown(text)}\x1b[0m"


def print_json(value: jsontext.Json, one_line: bool = False) -> None:
    text = jsontext.encode(value)
    _write((text if one_line else msgspec.json.format(text)) + b"\n")


async def print_json_array(items: AsyncIterator[jsontext.Json]) -> int:
    """As `print_json` prints a list, but holding one item at a time. Returns their number."""
    count = 0
    async for item in items:
        text = msgspec.json.format(jsontext.encode(item))
        _write((b",\n  " if count else b"[\n  ") + text.replace(b"\n", b"\n  "))
        count += 1
    _write(b"\n]\n" if count else b"[]\n")
    return count


def print_utf8(text: str) -> None:
    _write(text.encode() + b"\n")


def _write(text: bytes) -> None:
    """Past the text layer, because JSON and TOML are UTF-8 whatever the locale."""
    sys.stdout.buffer.write(text)
    sys.stdout.buffer.flush()


def ask(prompt: str, read: Callable[[str], str] = input) -> str:
    """Raises `KeyboardInterrupt` on Ctrl-C, and `EOFError` on Ctrl-D."""
    # asyncio's handler only cancels the task, which would leave the prompt waiting after Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return read(prompt)
    finally:
        signal.signal(signal.SIGINT, previous)
