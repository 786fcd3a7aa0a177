"""Revision ids that stand for something other than a stored revision.

Each is a real id with a tag added, so any SofaDB can recognise it and read the real id from it.
Peers store them, so the tags must never change.
"""

import hashlib

from sofadb.history.revision import generation

_MARKER_TAG = "50fadead"
_ENTRY_TAG = "50fac0de"
_ORDINARY_LENGTH = 32


def marker_for(rev: str) -> str:
    return f"{generation(rev) + 1}-{rev.partition('-')[2]}{_MARKER_TAG}"


def marked(rev: str) -> str | None:
    """The branch that this id marks as finished, if it is a marker."""
    text = _untagged(rev, _MARKER_TAG)
    return f"{generation(rev) - 1}-{text}" if text and generation(rev) > 1 else None


def may_hold_marker(line: list[str]) -> bool:
    return _MARKER_TAG in " ".join(line)


def revival_of(marker: str) -> str:
    """The child of a marker with which a server puts its top back, whichever server that is."""
    return f"{generation(marker) + 1}-{hashlib.sha256(marker.encode()).hexdigest()[:32]}"


def entry_id(loser: str) -> str:
    """What `_conflicts` lists. Deleting the loser's own id would be a stale delete, and win."""
    return loser + _ENTRY_TAG


def entry_named(rev: str) -> str | None:
    """The losing revision whose conflict entry this id names, if it names one."""
    text = _untagged(rev, _ENTRY_TAG)
    return f"{generation(rev)}-{text}" if text else None


def _untagged(rev: str, tag: str) -> str:
    text = rev.partition("-")[2]
    return text.removesuffix(tag) if text.endswith(tag) and len(text) != _ORDINARY_LENGTH else ""
