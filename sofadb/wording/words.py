"""The phrases that messages share."""

import difflib
import json
from collections.abc import Iterable

KINDS = {
    "array": "a list",
    "boolean": "true or false",
    "integer": "a whole number",
    "null": "null",
    "number": "a number",
    "object": "an object",
    "string": "text",
}
"""JSON's types, under the names that JSON Schema gives them."""
_MOST_SHOWN = 80
_MOST_LISTED = 20


def quoted(value: object) -> str:
    """As JSON, cut short if it is long."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _MOST_SHOWN else text[:_MOST_SHOWN] + "..."


def listed(phrases: Iterable[str], last: str = "or") -> str:
    items = list(dict.fromkeys(phrases))
    if len(items) > _MOST_LISTED:
        items[_MOST_LISTED:] = [f"{len(items) - _MOST_LISTED} more"]
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def suggestion(given: str, known: Iterable[str]) -> str:
    """A question to end a message with, or nothing if no name is near."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(given[:_MOST_SHOWN].lower(), names, n=1, cutoff=0.7)
    return f"; did you mean {quoted(names[near[0]])}?" if near else ""
