"""What the API returns, beside documents, which are dicts."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal


@dataclass(frozen=True)
class Written:
    """A write that is on disk.

    `status` is "ok", or "merged" if the document had changed since the revision that you named.
    `doc` is the document as it now is, with others' changes: go on from that. `rev` is the
    revision of what you sent, so after a merge it is not `doc["_rev"]`.
    """

    status: Literal["ok", "merged"]
    rev: str
    doc: dict[str, Any]

    @property
    def id(self) -> str:
        """The document's id."""
        return str(self.doc["_id"])


@dataclass(frozen=True)
class Change:
    """The latest change to a document. To go on after it, pass its `seq` as `since`.

    `doc` is None unless you asked with `include_docs=True`.
    """

    seq: int | str
    id: str
    rev: str
    deleted: bool = False
    doc: dict[str, Any] | None = None


@dataclass(frozen=True)
class Row:
    """A row of a view. A reduced one has no `id`, and `doc` needs `include_docs=True`."""

    key: Any
    value: Any
    id: str | None = None
    doc: dict[str, Any] | None = None


@dataclass(frozen=True)
class Revision:
    """A revision in a document's history.

    `user` wrote it, if they were logged in, on the replica `node`, at `timestamp` milliseconds
    since 1970. Its `kind` is "edit", or "join" where replicas' edits met. `life` counts the deletes
    before it. If it is `available`, `get(id, rev=)` and `restore` can have its data.

    `diff` lists what changed since its first parent, each with a `path`, a `change` and the `old`
    and `new` values. It is None if you did not ask for it, or the data is no longer kept.
    """

    rev: str
    parents: list[str]
    timestamp: int
    node: str
    kind: Literal["edit", "join"]
    deleted: bool
    life: int
    available: bool
    diff: list[dict[str, Any]] | None = None
    user: str | None = None

    @property
    def time(self) -> datetime:
        """`timestamp`, in UTC."""
        return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=self.timestamp)
