"""Replication jobs as CouchDB writes them."""

from typing import Annotated, Literal

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.wire.document import DESIGN

REPLICATOR = "_replicator"
STATE = "_replication_state"
"""A job that has this field is not run."""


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
    """CouchDB's other fields, such as `worker_processes`, only tune how the work is done."""

    source: str | End
    target: str | End
    continuous: bool = False
    create_target: bool = False
    doc_ids: list[str] | None = None
    history: Literal["full", "top"] = "full"
    selector: Object | None = None
    filter: str | None = None
    query_params: Object | None = None
    create_target_params: Object | None = None
    since_seq: Annotated[int, msgspec.Meta(ge=0, le=2**53)] | str | None = None
    use_checkpoints: bool = True
    winning_revs_only: bool = False
    proxy: Json = None
    source_proxy: Json = None
    target_proxy: Json = None
    cancel: Json = None

    def check_runnable(self) -> None:
        """Apart from parsing, so that a stored job with such a field still has its secrets."""
        for name in ("proxy", "source_proxy", "target_proxy"):
            if getattr(self, name):
                raise BadRequest(f"{name} is not supported: a replication connects directly")
        if self.since_seq == "now":
            raise BadRequest("since_seq cannot be now, which moves with each start: give a seq")
        if self.cancel is True:
            raise BadRequest("cancel is for _replicate: to stop a job, delete its document")


def is_job(database: str, doc_id: str) -> bool:
    return database == REPLICATOR and not doc_id.startswith(DESIGN)


def parse_job(text: bytes) -> JobSpec:
    spec = jsontext.parse_as(JobSpec, text, "the replication")
    if spec.selector is not None and spec.filter is not None:
        raise BadRequest("a replication takes selector or filter, not both")
    return spec
