"""What the API needs of a directory or a server. Each verb is one request, with one page at most.

Values come back in the forms of the HTTP API, so that both kinds give the same results.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import msgspec

from sofadb.client.results import Change, Revision, Row, Written
from sofadb.errors import SofaError
from sofadb.jsontext import Json, Object
from sofadb.merge.entries import Entry
from sofadb.merge.values import ABSENT

if TYPE_CHECKING:
    from sofadb.replication.peer import Peer

Kind: TypeAlias = Literal["merging", "classic"]
Seq: TypeAlias = int | str
Chunks: TypeAlias = Callable[[], AsyncIterator[bytes]]
"""Gives the same bytes each time, so that a write can be tried again."""


class How(msgspec.Struct, frozen=True):
    """The options of a write."""

    merge: bool = True
    keep_conflicts: bool = False
    on_conflict: Literal["keep", "reject"] | None = None
    key: str | None = None


class Top(msgspec.Struct, frozen=True):
    """A document's data apart from its entries, which in a classic database are its leaves."""

    revs: list[str]
    data: Object
    conflicts: list[Entry] = []
    deleted: bool = False


class ConflictRow(msgspec.Struct, frozen=True):
    id: str
    rev: str
    conflicts: list[Entry]
    doc: Object


class ViewPage(msgspec.Struct, frozen=True, kw_only=True):
    limit: int
    start: Json = ABSENT
    start_id: str | None = None
    end: Json = ABSENT
    inclusive_end: bool
    descending: bool
    reduce: bool | None
    group_level: int | Literal["exact"]
    include_docs: bool


class Backend(Protocol):
    """One database."""

    def peer(self) -> "Peer": ...

    async def info(self) -> Object: ...

    async def compact(self) -> None: ...

    async def get(self, doc_id: str, rev: str | None) -> Object: ...

    async def top(self, doc_id: str) -> Top: ...

    async def documents(self, start: str | None, end: str | None, limit: int) -> list[Object]: ...

    async def conflicts(self, start: str | None, limit: int) -> list[ConflictRow]: ...

    async def changes(
        self, since: Seq, limit: int, docs: bool, wait: float
    ) -> tuple[list[Change], Seq]:
        """Waits up to `wait` seconds for the first. Also returns where to go on from."""

    async def history(
        self, doc_id: str, limit: int, bookmark: str | None, diff: bool
    ) -> tuple[list[Revision], str | None]: ...

    async def find(self, query: Object) -> tuple[list[Object], str]:
        """The documents, and the bookmark."""

    async def view(self, design: str, name: str, page: ViewPage) -> list[Row]: ...

    def attachment(
        self, doc_id: str, name: str, rev: str | None
    ) -> AsyncGenerator[bytes, None]: ...

    async def put(self, doc_id: str | None, doc: bytes, how: How) -> Written:
        """With no id, the document's own or a new one."""

    async def put_many(self, docs: Sequence[bytes], how: How) -> list[Written | SofaError]:
        """Raises, and writes none, if one is malformed."""

    async def delete(self, doc_id: str, rev: str, how: How) -> Written: ...

    async def patch(self, doc_id: str, rev: str | None, patch: bytes, how: How) -> Written: ...

    async def resolve(self, doc_id: str, rev: str, entries: list[str], doc: bytes) -> Written: ...

    async def restore(self, doc_id: str, rev: str) -> Written: ...

    async def attach(
        self, doc_id: str, rev: str | None, name: str, content_type: str, chunks: Chunks
    ) -> Written: ...

    async def create_index(self, index: Object) -> str: ...

    # For import, export and advice. These have no public name.

    def dump(self, ids: list[str] | None) -> AsyncGenerator[bytes, None]:
        """The text of `_all_docs` with these documents, or all live ones, from one snapshot."""

    def with_attachments(self, doc_id: str, rev: str) -> AsyncGenerator[bytes, None]:
        """The text of a document, with its attachments in base64."""

    async def load(self, docs: Sequence[bytes]) -> list[SofaError | None]:
        """As `put_many`, but it reads nothing back, and is tried only once."""

    async def missing(self, leaves: dict[str, list[str]]) -> dict[str, list[str]]:
        """As `_revs_diff`: those of the revisions that are not here, by id."""

    async def push_leaves(self, docs: Sequence[bytes]) -> dict[str, SofaError]:
        """As `load` with `new_edits=false`. Returns the refusals, by id."""

    async def conflict_ids(
        self, start: str | None, limit: int, scan: bool
    ) -> list[tuple[str, bool]]:
        """Ids, and whether each has conflicts. A CouchDB has no list of those, and needs `scan`."""

    async def leaves(self, doc_id: str) -> list[Object]:
        """Each with its `_revisions`."""

    async def record(self, doc_id: str, only: list[str] | None) -> bytes:
        """With the bodies of `only`, or else the top's. It is `null` if there is none."""


class Host(Protocol):
    """A directory or a server."""

    place: str
    """For people. It holds no password."""

    def database(self, name: str) -> Backend: ...

    async def names(self) -> list[str]: ...

    async def create(self, name: str, kind: Kind | None) -> None:
        """Unless it exists."""

    async def delete(self, name: str) -> None: ...
