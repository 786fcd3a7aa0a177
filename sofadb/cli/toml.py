"""Writing TOML, which the standard library only reads. Every line is safe for a terminal."""

import re

from sofadb.jsontext import Json

_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}


def has_null(value: Json) -> bool:
    """TOML has no way to write one."""
    if type(value) is dict:
        return any(map(has_null, value.values()))
    return any(map(has_null, value)) if type(value) is list else value is None


def pair(key: str, value: Json) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else quoted(key)} = {_spelled(value)}"


def quoted(text: str) -> str:
    return f'"{_escaped(text)}"'


def _spelled(value: Json) -> str:
    if type(value) is dict:
        return "{" + ", ".join(pair(key, each) for key, each in value.items()) + "}"
    if type(value) is list:
        return "[" + ", ".join(map(_spelled, value)) + "]"
    if type(value) is not str:
        return repr(value).lower()
    if "\n" in value:
        return '"""\n' + "\n".join(map(_escaped, value.split("\n"))) + '"""'
    return quoted(value)


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(char) or _visible(char) for char in text)


def _visible(char: str) -> str:
    if char.isprintable():
        return char
    return f"\\u{ord(char):04x}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08x}"
