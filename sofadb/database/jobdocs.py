"""Replication jobs as CouchDB writes them, and keeping their passwords out of the document."""

import re
from collections.abc import Callable
from typing import Literal

import msgspec

from sofadb import jsontext
from sofadb.database import layout
from sofadb.errors import BadRequest
from sofadb.jsontext import Object

REPLICATOR = "_replicator"
MASK = "*****"

_PASSWORD = re.compile(r"[^:]*:/*[^:/]*:(.*)@", re.DOTALL)
_Swap = Callable[[str, str], str]


class _Basic(msgspec.Struct, frozen=True):
    username: str
    password: str


class _Auth(msgspec.Struct, frozen=True):
    basic: _Basic | None = None


class End(msgspec.Struct, frozen=True):
    url: str
    auth: _Auth = _Auth()
    headers: dict[str, str] = {}


class JobSpec(msgspec.Struct, frozen=True):
    source: str | End
    target: str | End
    continuous: bool = False
    create_target: bool = False
    doc_ids: list[str] | None = None
    history: Literal["full", "top"] = "full"
    selector: Object | None = None
    filter: str | None = None
    query_params: Object | None = None


def parse_job(text: bytes) -> JobSpec:
    spec = jsontext.parse_as(JobSpec, text, "the replication")
    if spec.selector is not None and spec.filter is not None:
        raise BadRequest("a replication takes selector or filter, not both")
    return spec


def hide_secrets(body: bytes, earlier: bytes | None) -> tuple[bytes, bytes]:
    """The body with its secrets masked, and the secrets. A mask sent back keeps the earlier one."""
    parse_job(body)
    known, found = layout.unpack_secrets(earlier) if earlier else {}, {}

    def hide(place: str, secret: str) -> str:
        if secret == MASK and place not in known:
            raise BadRequest(f"{place} is {MASK}, but no secret is stored for it: give it again")
        found[place] = known[place] if secret == MASK else secret
        return MASK

    return _exchange(body, hide), layout.pack(found)


def with_secrets(body: bytes, secrets: bytes | None) -> JobSpec:
    parse_job(body)
    known = layout.unpack_secrets(secrets) if secrets else {}

    def reveal(place: str, shown: str) -> str:
        return known.get(place, shown) if shown == MASK else shown

    return parse_job(_exchange(body, reveal))


def _exchange(body: bytes, swap: _Swap) -> bytes:
    data = jsontext.decode(body)
    for name in ("source", "target"):
        end = data[name]
        if type(end) is str:
            data[name] = _in_url(end, name, swap)
            continue
        end["url"] = _in_url(end["url"], name, swap)
        # A secret is stored with its address, so that a changed job cannot send it elsewhere.
        address = _address(end["url"])
        if basic := end.get("auth", {}).get("basic"):
            basic["password"] = swap(f"the {name}'s password for {address}", basic["password"])
        for header, value in end.get("headers", {}).items():
            end["headers"][header] = swap(f"the {name}'s {header} header for {address}", value)
    return jsontext.encode(data)


def _in_url(url: str, name: str, swap: _Swap) -> str:
    found = _PASSWORD.match(url)
    if found is None:
        return url
    secret = swap(f"the password in the {name}'s URL for {_address(url)}", found[1])
    return url[: found.start(1)] + secret + url[found.end(1) :]


def _address(url: str) -> str:
    scheme, _, rest = url.partition("//")
    return f"{scheme}//{rest.rpartition('@')[2].partition('/')[0]}"
