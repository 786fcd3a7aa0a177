"""Masking what may be a secret in a job, however malformed the job is.

Whether a value is masked depends only on that value and the keys above it. So every replica masks
a job alike, masking it again changes nothing, and a merge of masked jobs is masked.
"""

import re
from collections.abc import Sequence

from sofadb import jsontext
from sofadb.jsontext import Json

MASK = "*****"

_URL_FIELDS = frozenset(["source", "target", "proxy", "source_proxy", "target_proxy"])
_DATA_FIELDS = frozenset(["doc_ids", "selector", "query_params"])
"""These choose documents, and the job needs them as they are."""
_SECRET_KEY = re.compile(r"^(auth|authorization|headers|cookie)\Z|password|secret|token|api_?key")
_CREDENTIALS = re.compile(r"(?:[^:@/]*://)?+(?:[^:]*:)?(.*)@", re.DOTALL)
_URL_IN_TEXT = re.compile(r"(://[^\s/:@]*:)[^\s/]*@")


def masked(body: bytes) -> bytes:
    return jsontext.encode(masked_value(jsontext.decode(body), ()))


def masked_value(value: Json, path: Sequence[str]) -> Json:
    """`path` has the keys that lead from the job to the value."""
    if path and (path[0] in _DATA_FIELDS or path[0] == "_attachments"):
        return value
    if type(value) is dict:
        return {key: masked_value(each, (*path, key)) for key, each in value.items()}
    if type(value) is list:
        return [masked_value(each, path) for each in value]
    keys = [key.lower() for key in path]
    if any(map(_SECRET_KEY.search, keys)) and keys[-2:] != ["basic", "username"]:
        return value if value is None or type(value) is bool else MASK
    if type(value) is not str:
        return value
    if keys[-1] == "url" or keys[-1] in _URL_FIELDS:
        return masked_url(value)
    return _URL_IN_TEXT.sub(rf"\1{MASK}@", value)


def masked_url(url: str) -> str:
    """The query goes too. No request uses it, and it may hold a token."""
    address, mark, _ = with_url_secret(url, MASK).partition("?")
    # A second @ in the query may have hidden the credentials of the address.
    return f"{with_url_secret(address, MASK)}?{MASK}" if mark else address


def url_secret(url: str) -> str | None:
    """The password, or a name that stands alone, as a token does. The scheme may be missing."""
    found = _CREDENTIALS.match(url)
    return found[1] if found else None


def with_url_secret(url: str, secret: str) -> str:
    found = _CREDENTIALS.match(url)
    return url[: found.start(1)] + secret + url[found.end(1) :] if found else url
