"""`$regex`. Its patterns are PCRE's, rewritten where the `regex` module's syntax differs."""

import math
import re
from collections.abc import Callable

import regex

from sofadb.errors import BadRequest
from sofadb.jsontext import Json
from sofadb.wording.syntax import bad_pattern

SECONDS = 0.5
_MAX_LENGTH = 2000
_MAX_SIZE = 100_000

_SETTINGS = re.compile(r"(?:\(\*(?:UTF8?|UCP|NO_START_OPT|NO_AUTO_POSSESS|BSR_UNICODE|LF)\))*")
_TOKEN = re.compile(
    r"""\\Q(?P<quoted>.*?)(?:\\E|\Z)
      | \\x\{(?P<hex>[0-9a-fA-F]{1,6})\}
      | \\c(?P<control>[ -~])
      | \\(?:k[<{']|g\{)(?P<group>\w+)[>}']
      | \\[pP]\{[^}]*\} | \\. | \[:\^?[a-z]+:\] | \[\^?\]? | \{\d+(?:,\d*)?\}
      | \(\?[a-zA-Z-]+[:)] | .""",
    re.VERBOSE | re.DOTALL,
)
_HORIZONTAL = r"\t\p{Zs}"
_VERTICAL = r"\n-\r\x85\u2028\u2029"
_ANYWHERE = {r"\E": "", r"\e": r"\x1b", "{": r"\{"}
_IN_CLASS = {**_ANYWHERE, r"\h": _HORIZONTAL, r"\v": _VERTICAL}
_OUTSIDE = {
    **_ANYWHERE,
    r"\h": f"[{_HORIZONTAL}]",
    r"\H": f"[^{_HORIZONTAL}]",
    r"\v": f"[{_VERTICAL}]",
    r"\V": f"[^{_VERTICAL}]",
    r"\N": r"[^\n]",
    r"\Z": r"(?=\n?\Z)",
    r"\z": r"\Z",
}


def size(pattern: str) -> int:
    """Raises if it is too large to compile."""
    # Counted repeats are unrolled when compiled, and multiply where groups nest them.
    if len(pattern) <= _MAX_LENGTH:
        pattern = _rewritten(pattern)
        counts = [max(1, int(text)) for text in re.findall(r"\{\s*(\d{1,20})", pattern)]
        repeats = math.prod(counts) if re.search(r"\)\s*\{", pattern) else sum(counts)
        if repeats <= _MAX_SIZE:
            return len(pattern) + repeats
    raise BadRequest("$regex is too large", "bad_arg")


def searcher(pattern: str, bytewise: bool) -> Callable[[Json], bool]:
    """With `bytewise`, it reads UTF-8 as Latin-1, as CouchDB does until told `(*UTF8)`."""
    settings = _SETTINGS.match(pattern)
    assert settings
    pattern, bytewise = pattern[settings.end() :], bytewise and "UTF" not in settings[0]

    def spelled(text: str) -> str:
        return text.encode().decode("latin-1") if bytewise and not text.isascii() else text

    try:
        search = regex.compile(_rewritten(spelled(pattern)), cache_pattern=False).search
    except Exception as error:
        raise BadRequest(f"$regex is not valid: {bad_pattern(error)}", "bad_arg") from None

    def matches(value: Json) -> bool:
        if type(value) is not str:
            return False
        try:
            return bool(search(spelled(value), concurrent=True, timeout=SECONDS))
        except (TimeoutError, MemoryError):
            raise BadRequest(f"$regex ran for over {SECONDS} s on one value", "timeout") from None

    return matches


def _rewritten(pattern: str) -> str:
    parts, in_class = [], False
    for token in _TOKEN.finditer(pattern):
        text = token[0]
        if token["quoted"] is not None:
            parts.append(re.escape(token["quoted"]))
        elif token["hex"]:
            parts.append(rf"\U{token['hex']:0>8}")
        elif token["control"]:
            parts.append(re.escape(chr(ord(token["control"].upper()) ^ 64)))
        elif token["group"]:
            parts.append(rf"\g<{token['group']}>")
        elif in_class:
            parts.append(_IN_CLASS.get(text, text))
            in_class = text not in ("]", "[]", "[^]")
        elif text.startswith("(?"):
            # Greed decides where a match ends, and not whether there is one.
            flags = text.replace("U", "").replace("-)", ")").replace("-:", ":")
            parts.append("" if flags == "(?)" else flags)
        else:
            parts.append(_OUTSIDE.get(text, text))
            in_class = text.startswith("[") and not text.endswith(":]")
    return "".join(parts)
