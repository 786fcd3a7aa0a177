"""Text that breaks the rules of its language: JSON, TOML or a regular expression."""

import re

_BYTE = re.compile(r"\(byte (\d+)\)")
_OPEN_STRING = rb""""(?: [^"\\\x00-\x1f]++ | \\["\\/bfnrt]
    | \\u(?i: d[89ab][0-9a-f]{2} (?-i:\\u) d[c-f][0-9a-f]{2} | (?!d[89a-f])[0-9a-f]{4} ) )*+"""
_STRING = re.compile(_OPEN_STRING, re.VERBOSE)
_TOKENS = re.compile(
    rb"""(?: [ \t\r\n,:\[\]{}]++ | %b"
    | (?: true | false | null | -?(?:0|[1-9]\d*+)(?:\.\d++)?+(?:[eE][-+]?\d++)?+ )(?![\w.+-]) )*+"""
    % _OPEN_STRING,
    re.VERBOSE,
)
_MOST_SCANNED = 1 << 20
"""A pattern holds the interpreter's lock. Further on, msgspec's place is near enough."""

_NOT_CLOSED = "it ends too soon: close every quote and bracket, and check that all of it is there"
_JSON_MARKS = {
    ("'", "\u2018", "\u201c", "\u201d"): 'text and names need straight double quotes, as in "a"',
    ("//", "/*", "#"): "JSON has no comments: remove this one",
    ("NaN", "Infinity", "-Infinity"): "JSON has no NaN or Infinity: write null, or text",
    ("True", "False", "None", "undefined"): "write true, false or null, in lower case",
}
_JSON_GRAMMAR = {
    "trailing comma": "remove the comma before this bracket",
    "trailing characters": "more follows the end of the value: remove it, or make a list of both",
    "',' or ']'": "a comma or a ] is missing",
    "',' or '}'": "a comma or a } is missing",
    "':'": "a colon is missing after the name",
    "keys must be": 'a name in double quotes belongs here, as in {"name": 1}',
    "expected '\"'": 'a name in double quotes belongs here, as in {"name": 1}',
}

_TOML_PLACE = re.compile(r"\(at (line \d+, column \d+)\)\Z")
_TOML = {
    "Invalid value": 'write a value here, with any text in quotes, as in name = "text"',
    "Invalid date": "there is no such date or time: correct it, or put it in quotes",
    "Cannot |Duplicate": "this name is set twice: keep one",
    "Expected '='": "write name = value, with quotes around a name that has a space or a sign",
    "Invalid (statement|initial)": 'a name belongs here, in quotes if it has a sign, as in "/a"',
    "Expected newline": "more follows the value: put text in quotes, and one setting on a line",
    "Expected '\\]": "close the heading with as many ] as it has [",
    "Unclosed array": "a comma or a ] is missing",
    "Unclosed inline": "a comma or a } is missing",
    "Unescaped|Invalid hex|Escaped": "write a backslash twice, or put the text in single quotes",
    "Unterminated|Expected ['\"]|(Illegal|Found invalid) character '.n'": "close the quotes",
    "Illegal|Found invalid": "remove the control character",
}
_PATTERN = {
    r"missing \)|unbalanced": r"its ( and ) do not pair up: for the sign itself, write \( or \)",
    r"character set|missing \]": r"a [ is not closed: for the sign itself, write \[",
    "nothing to repeat|multiple repeat": r"a *, + or ? has nothing before it to match: "
    r"write .* for any text, or \* for the sign itself",
    "character range|min repeat": "a range runs backwards: put its lower end first",
    "escape": r"a backslash starts nothing that is known: for the sign itself, write \\",
    "group": "a group is wrongly named, or is referred to and not there: check the names",
    "property": r"\p names no Unicode property: use one such as \p{L}",
}


def bad_json(error: Exception, text: bytes) -> tuple[str, str]:
    """The line and column at which msgspec refused UTF-8 `text`, and what to do there."""
    cause = str(error)
    at = int(place[1]) if (place := _BYTE.search(cause)) else len(text)
    grammar = next((words for sign, words in _JSON_GRAMMAR.items() if sign in cause), None)
    if "trailing characters" in cause:
        at -= 1
    if at > _MOST_SCANNED:
        vague = "check the quotes, commas and brackets here" if place else _NOT_CLOSED
        return place_in(text, at), grammar or vague
    # msgspec reads a little past a bad word or escape before it says so.
    if not grammar and (tokens := _TOKENS.match(text, 0, at + 64)):
        at = min(at, tokens.end())
    rest = text[at : at + 16].decode(errors="ignore")
    words = next((words for marks, words in _JSON_MARKS.items() if rest.startswith(marks)), grammar)
    if not words and (string := _STRING.match(text, at, 2 * _MOST_SCANNED)):
        at = string.end()
        words = _in_text(text[at : at + 6])
    return place_in(text, at), words or _for_value(rest)


def _in_text(rest: bytes) -> str:
    if re.match(rb"\\u[dD][89a-fA-F][0-9a-fA-F]{2}", rest):
        return "this is half a surrogate pair, and so no character: add its other half"
    if rest.startswith(b"\\"):
        return r"this backslash starts no escape: for the sign itself, write \\"
    return r"close the quotes, or write a line break as \n and a tab as \t" if rest else _NOT_CLOSED


def _for_value(rest: str) -> str:
    if not rest:
        return _NOT_CLOSED
    if rest[0] in ",:]}":
        return "a value is missing"
    if rest[0] in "+-.0123456789":
        return "write a number as in 12, -0.5 or 1e3, or put it in double quotes"
    return 'text needs double quotes, as in "text"'


def place_in(text: bytes, at: int) -> str:
    """As an editor counts: from 1, and in characters."""
    line, start = text.count(b"\n", 0, at) + 1, text.rfind(b"\n", 0, at) + 1
    return f"line {line}, column {len(text[start:at].decode(errors='ignore')) + 1}"


def bad_toml(error: Exception, text: str) -> tuple[str, str]:
    """Like `bad_json`."""
    cause, raw = str(error), text.encode(errors="replace")
    place = found[1] if (found := _TOML_PLACE.search(cause)) else place_in(raw, len(raw))
    known = (words for sign, words in _TOML.items() if re.match(sign, cause))
    return place, next(known, 'write each setting as in name = "text"')


def bad_pattern(error: Exception) -> str:
    known = (words for sign, words in _PATTERN.items() if re.search(sign, str(error)))
    return next(known, "write it in PCRE's syntax, with a backslash before a sign meant as itself")


def bad_encoding(what: str, encoding: str) -> str:
    return f"{what} starts as {encoding} but does not go on so: write it in UTF-8"
