"""What replicators ask, and are answered, around the records themselves."""

from typing import Literal, TypeAlias

import msgspec

from sofadb.errors import SofaError

Depth: TypeAlias = Literal["full", "top"]

ENTRY_DIGESTS = "entry_digests"
"""Among a server's features, if it reads a record's `entries`."""
MAX_GRAPH = 20_000
"""Older revisions are not sent. To the receiver they look pruned."""


class Holding(msgspec.Struct, omit_defaults=True, gc=False):
    """What a replica has of a document."""

    rev: str
    vector: dict[str, int] = {}
    thin: bool = False
    """Some revisions came without their bodies."""
    entries: list[str] = []
    """The digests of the top's conflict entries, if it stores them apart."""


class Ask(msgspec.Struct, omit_defaults=True, gc=False):
    id: str
    have: Holding | None = None
    """Leave out what this holds."""
    only: list[str] | None = None
    """Send these revisions, with their bodies, instead of the ancestry."""
    known: list[str] | None = None
    """If given, send large conflict entries once, by digest, and leave out those with these."""


class Result(msgspec.Struct, omit_defaults=True, gc=False):
    id: str
    status: str
    rev: str | None = None
    clashes: int = 0
    error: str | None = None
    reason: str | None = None
    digests: list[str] | None = None
    """With `missing_stub`: the attachments to send before pushing again."""


def refusal(doc_id: str, error: SofaError) -> Result:
    """The failure of one document. A server that is in trouble fails them all instead."""
    if error.status >= 500:
        raise error
    return Result(
        doc_id,
        error.error,
        error.details.get("rev"),
        error=error.error,
        reason=error.reason,
        digests=error.details.get("digests"),
    )
