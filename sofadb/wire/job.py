"""Replication jobs as CouchDB writes them."""

from typing import Literal

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.wire.document import DESIGN

REPLICATOR = "_replicator"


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


def is_job(database: str, doc_id: str) -> bool:
    return database == REPLICATOR and not doc_id.startswith(DESIGN)


def parse_job(text: bytes) -> JobSpec:
    spec = jsontext.parse_as(JobSpec, text, "the replication")
    if spec.selector is not None and spec.filter is not None:
        raise BadRequest("a replication takes selector or filter, not both")
    return spec
