"""Phrases by which a library's own text is known."""

import re

_PHRASES = {
    "msgspec": r"Expected `|, got `|`\$|Object (contains|missing)|JSON is malformed|\(byte \d"
    r"|Input data was|Invalid (enum|value|base64)|(value|Number) out of range|matching regex",
    "json, tomllib": r"Expecting |\(at (line|end)|not JSON (serializable|compliant)",
    "jsonpatch": r"can't (remove|replace|insert)|not found in|must start with /|Unknown operation"
    r"|does not contain (a )?'|must have a '|Invalid '|is not equal to|valid \w+ index",
    "jsonschema": r"is not of type|is a required property|is not one of|is not valid under",
    "regex": r"at position \d",
    "zlib, base64": r"Error -\d|Incorrect padding|Only base64",
    "aiohttp": r"Got more than|Invalid (method|header|char)|Could not find|boundary missed",
    "PyJWT": r"Signature |Not enough segments|Invalid (header|crypto|payload)|Token is missing",
    "the system": r"Errno|No such file|Is a directory|Not a directory|Permission denied|_ssl\.c",
    "Python": r"codec can't|' object (is not|has no)|<class |NoneType|unhashable|Traceback"
    r"|does not appear to be|Exceeds the limit",
}


def assert_own_words(message: str) -> None:
    for library, phrases in _PHRASES.items():
        assert not re.search(phrases, message), f"this quotes {library}: {message:.500}"
