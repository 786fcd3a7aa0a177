"""A Database: the verbs of the Python API. They check their arguments, and pass on to a backend."""

from collections.abc import (
    AsyncGenerator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Any, Literal

from msgspec.structs import replace

from sofadb.client import arguments, paging
from sofadb.client.arguments import Content, as_json, document, encoded, ordinary_id, text, texts
from sofadb.client.backend import Backend, How, ViewPage
from sofadb.client.clashes import Conflicted, conflicted
from sofadb.client.listing import Listing
from sofadb.client.resolving import resolve
from sofadb.client.results import Change, Revision, Row, Written
from sofadb.errors import BadRequest, Conflict, NotFound, SofaError
from sofadb.history.revision import check_rev
from sofadb.httpclient import halving
from sofadb.merge.values import ABSENT
from sofadb.wire.document import DEFAULT_TYPE, DESIGN, check_attachment_name

if TYPE_CHECKING:
    from sofadb.client.sofa import Sofa

_POLICY_ID = DESIGN + "merge"
_ATTEMPTS = 20
_BATCH_DOCS, _BATCH_BYTES = 500, 4 << 20


class Database:
    """One database, from `Sofa.database`. Its `name` is an attribute.

    Documents are dicts, with their id in `_id` and their revision in `_rev`. Every refusal raises
    a `SofaError`. A write has returned only once it is on disk.
    """

    def __init__(self, sofa: "Sofa", name: str) -> None:
        self._sofa, self.name = sofa, name

    def __repr__(self) -> str:
        return f"<Database {self.name!r} in {self._sofa._place}>"

    def _backend(self) -> Backend:
        return self._sofa._host.database(self.name)

    # Reading

    async def get(self, doc_id: str, rev: str | None = None) -> dict[str, Any]:
        """The document, or its revision `rev`. Raises `NotFound` if it is missing or deleted."""
        return await self._backend().get(ordinary_id(doc_id), _optional(rev))

    def documents(
        self, start: str | None = None, end: str | None = None
    ) -> Listing[dict[str, Any]]:
        """The live documents in order of id, from `start` to `end`, both included.

        Design documents, such as the policy, are among them.
        """
        first, last = (each if each in (None, "") else text(each, "an id") for each in (start, end))
        if first is not None and last is not None and first > last:
            raise BadRequest(f"start {first!r:.80} comes after end {last!r:.80}: swap them")
        pages = paging.by_id(
            lambda at, limit: self._backend().documents(at, last, limit), lambda d: d["_id"], first
        )
        return Listing("documents", pages)

    def changes(
        self, since: int | str = 0, live: bool = False, *, include_docs: bool = False
    ) -> Listing[Change]:
        """The latest change to each document, oldest first.

        `since` is the `seq` of the last one that you handled, or "now" for the moment at which you
        begin to read. With `live` it waits for more, for ever, and resumes by itself after a
        broken connection.
        """
        since = arguments.position(since)
        if not live:
            return Listing("changes", paging.changes(self._backend, since, include_docs))
        pages = paging.live_changes(self._backend, since, include_docs, self._sofa._unless_closed)
        return Listing("live changes", pages)

    def find(
        self,
        selector: Mapping[str, Any],
        *,
        fields: Sequence[str] | None = None,
        sort: Sequence[str | Mapping[str, str]] | None = None,
        limit: int | None = None,
        skip: int = 0,
        use_index: str | None = None,
    ) -> Listing[dict[str, Any]]:
        """All the documents that match a Mango selector, such as `{"age": {"$gt": 30}}`.

        `fields` names those to keep. `sort`, as `["age"]` or `[{"age": "desc"}]`, needs an index
        from `create_index`. Without one a query reads every document.
        """
        asked = {"selector": selector, "fields": fields, "sort": sort, "use_index": use_index}
        query = as_json({key: v for key, v in asked.items() if v is not None}, "the query")
        return Listing("found documents", paging.find(self._backend, query, skip, limit))

    def view(
        self,
        design: str,
        name: str,
        *,
        key: Any = ABSENT,
        keys: Iterable[Any] | None = None,
        start: Any = ABSENT,
        end: Any = ABSENT,
        inclusive_end: bool = True,
        descending: bool = False,
        reduce: bool | None = None,
        group: bool = False,
        group_level: int | None = None,
        include_docs: bool = False,
        limit: int | None = None,
        skip: int = 0,
    ) -> Listing[Row]:
        """The rows of the view `name` in the design document `_design/<design>`.

        Choose one `key`, several `keys`, or those from `start` to `end`; with `descending`, `start`
        is the greater. A view that has a reduce is reduced, unless `reduce=False`: to one row, to
        one for each key with `group`, or for each `group_level` first items of an array key.
        """
        design, name = DESIGN + text(design, "design").removeprefix(DESIGN), text(name, "name")
        if (key is not ABSENT) + (keys is not None) + (
            start is not ABSENT or end is not ABSENT
        ) > 1:
            raise BadRequest("choose rows by only one of key, keys, and start with end")
        first, last = (k if k is ABSENT else as_json(k, "a key") for k in (start, end))
        listed = [] if keys is None else arguments.several(keys, "keys")
        wanted = as_json(listed if key is ABSENT else [key], "the keys")
        spans = [(k, k) for k in wanted] if wanted or keys is not None else [(first, last)]
        page = ViewPage(
            limit=max(
                1, min(paging.PAGE, paging.count(limit, "limit") + paging.count(skip, "skip"))
            ),
            inclusive_end=inclusive_end,
            descending=descending,
            reduce=reduce,
            group_level=paging.count(group_level or 0, "group_level") or ("exact" if group else 0),
            include_docs=include_docs,
        )

        async def pages() -> AsyncGenerator[list[Row], None]:
            for low, high in reversed(spans) if descending else spans:
                span = replace(page, start=low, end=high)
                async for rows in paging.view(self._backend, design, name, span):
                    if len(spans) > 1 and not page.group_level and rows and rows[0].id is None:
                        raise BadRequest("with several keys, pass group=True or reduce=False")
                    yield rows

        return Listing("rows", paging.window(pages(), skip, limit))

    def history(
        self, doc_id: str, *, diff: bool = False, limit: int | None = None
    ) -> Listing[Revision]:
        """A document's revisions, newest first, and with `diff` what each one changed."""
        return Listing("revisions", paging.history(self._backend, ordinary_id(doc_id), diff, limit))

    def conflicts(self) -> Listing[Conflicted]:
        """The documents that have open clashes, in order of id. Settle each with `resolve`."""
        pages = paging.by_id(lambda at, n: self._backend().conflicts(at, n), lambda r: r.id, None)
        return Listing("conflicts", (list(map(conflicted, page)) async for page in pages))

    async def get_attachment(self, doc_id: str, name: str, rev: str | None = None) -> bytes:
        """An attachment's bytes, whole. For a large one, use `stream_attachment`."""
        return b"".join(await self.stream_attachment(doc_id, name, rev))

    def stream_attachment(self, doc_id: str, name: str, rev: str | None = None) -> Listing[bytes]:
        """An attachment's bytes in chunks, so that it is never in memory whole."""
        named = ordinary_id(doc_id), _attachment_name(name), _optional(rev)

        async def pages() -> AsyncGenerator[list[bytes], None]:
            self._sofa._streams.add(stream := self._backend().attachment(*named))
            async with aclosing(stream) as chunks:
                async for chunk in chunks:
                    yield [chunk]
                    self._sofa._check_open()

        return Listing("chunks", pages())

    async def info(self) -> dict[str, Any]:
        """Its `kind`, `doc_count`, `doc_conflict_count`, `update_seq` and more, as `GET /{db}`."""
        return await self._backend().info()

    async def policy(self) -> dict[str, Any]:
        """The merge policy in force, as `set_policy` takes it. `{}` means the defaults."""
        try:
            doc = await self.get(_POLICY_ID)
        except NotFound:
            return dict((await self.info()).get("default_policy", {}))
        return {key: value for key, value in doc.items() if not key.startswith("_")}

    # Writing

    async def put(
        self,
        doc_id: str,
        doc: Mapping[str, Any],
        *,
        merge: bool = True,
        keep_conflicts: bool = False,
        on_conflict: Literal["keep", "reject"] | None = None,
        idempotency_key: str | None = None,
    ) -> Written:
        """Write a whole document. If it exists, `doc["_rev"]` must name the revision that you read.

        Changes made since then are merged in. Where they clash with yours, the older value is kept
        in a conflict entry. To raise `Conflict` instead, pass `on_conflict="reject"`, or
        `merge=False` to raise it after any change at all.

        The entries that your revision showed are cleared, unless `keep_conflicts`. A write whose
        `idempotency_key` the document has seen before changes nothing.
        """
        how = arguments.how(merge, keep_conflicts, on_conflict, idempotency_key)
        return await self._backend().put(ordinary_id(doc_id), document(doc), how)

    async def create(
        self, doc: Mapping[str, Any], *, idempotency_key: str | None = None
    ) -> Written:
        """Write a new document, under its `_id` or else a new one, which is the result's `id`."""
        body = document(doc)
        if "_rev" in doc:
            raise BadRequest("a new document has no _rev: leave it out, or use put")
        return await self._backend().put(None, body, arguments.how(key=idempotency_key))

    async def put_many(
        self,
        docs: Iterable[Mapping[str, Any]],
        *,
        keep_conflicts: bool = False,
        on_conflict: Literal["keep", "reject"] | None = None,
    ) -> list[Written | SofaError]:
        """Write many documents, as `put` or `create` would but much faster.

        Each has its own fate, so look at the results: they are in the same order, and one that was
        refused is there as its error, which is not raised.
        """
        if not isinstance(docs, Iterable) or isinstance(docs, Mapping | str):
            raise BadRequest("put_many takes a list of documents: for one, use put")
        how, results = arguments.how(True, keep_conflicts, on_conflict), list[Written | SofaError]()
        for batch in _batches(docs):
            fit = [each for each in batch if isinstance(each, bytes)]
            done = iter(
                await halving(fit, lambda some: self._backend().put_many(some, how), _alone)
            )
            results += [next(done) if isinstance(each, bytes) else each for each in batch]
        return results

    async def patch(
        self,
        doc_id: str,
        patch: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        rev: str | None = None,
        idempotency_key: str | None = None,
    ) -> Written:
        """Change part of a document as it now is, or as it was at `rev`. Its conflicts stay.

        A dict is a JSON Merge Patch: `{"a": 1, "b": None}` sets `a` and removes `b`. A list is a
        JSON Patch: `[{"op": "add", "path": "/tags/-", "value": "new"}]`.
        """
        if not isinstance(patch, Mapping | list | tuple):
            raise BadRequest(f"a patch must be a dict or a list, not {type(patch).__name__}")
        body, how = encoded(patch, "the patch"), arguments.how(key=idempotency_key)
        return await self._backend().patch(ordinary_id(doc_id), _optional(rev), body, how)

    async def delete(self, doc_id: str, rev: str) -> Written:
        """Delete a document, of which you read `rev`. That wins over edits made since."""
        return await self._backend().delete(ordinary_id(doc_id), check_rev(rev), How())

    async def resolve(
        self,
        doc_id: str,
        doc: Mapping[str, Any] | None = None,
        *,
        take: str | Iterable[str] = (),
        entries: str | Iterable[str] | None = None,
        rev: str | None = None,
    ) -> Written:
        """Settle a document's clashes. With no more than its id, it keeps its current values.

        Pass `doc` to write values of your own, or `take` a clash's `entry` to have the other values
        of that entry. All entries are cleared, or only those in `entries` and `take`.

        It settles the document as it is now, or as it was at `rev` or `doc["_rev"]`. With one of
        those, edits made since are merged in, and clashes that you have not seen stay open.
        """
        if doc is not None:
            document(doc)
            rev = rev or doc.get("_rev")
        only = None if entries is None else texts(entries, "an entry")
        chosen = None if doc is None else as_json(doc, "the document")
        named = ordinary_id(doc_id), _optional(rev)
        return await resolve(self._backend(), *named, chosen, texts(take, "an entry"), only)

    async def restore(self, doc_id: str, rev: str) -> Written:
        """Bring back the data of an old revision as a new one, also after a delete."""
        return await self._backend().restore(ordinary_id(doc_id), check_rev(rev))

    async def put_attachment(
        self,
        doc_id: str,
        name: str,
        data: Content,
        content_type: str = DEFAULT_TYPE,
        *,
        rev: str | None = None,
    ) -> Written:
        """Attach bytes, a binary file or chunks of bytes to a document, as it now is or at `rev`.

        The document is created if need be. A file is streamed, and is left open.
        """
        named = _attachment_name(name), text(content_type, "content_type")
        if not (content_type.isascii() and content_type.isprintable()):
            raise BadRequest(f"content_type must look like image/png, not {content_type!r:.80}")
        async with arguments.repeatable(data) as chunks:
            return await self._on_top(
                ordinary_id(doc_id),
                _optional(rev),
                lambda base: self._backend().attach(doc_id, base, *named, chunks),
            )

    async def create_index(self, fields: Sequence[str], *, name: str | None = None) -> str:
        """Index these fields for `find`, unless they are already. Returns the index's name."""
        index: dict[str, Any] = {"index": {"fields": texts(fields, "a field")}}
        return await self._backend().create_index(
            index | ({"name": text(name, "name")} if name else {})
        )

    async def set_policy(self, policy: Mapping[str, Any]) -> Written:
        """Replace the merge policy, as with `{"rules": {"/likes": "counter"}}`. It replicates.

        A classic database stores it unchecked, and does not merge by it.
        """
        document(policy)

        def write(base: str | None) -> Awaitable[Written]:
            return self.put(_POLICY_ID, {**policy, "_rev": base}, merge=False)

        return await self._on_top(_POLICY_ID, None, write)

    async def compact(self) -> None:
        """Prune history that is past its retention, and give the space back. It waits for that."""
        await self._backend().compact()

    async def _on_top(
        self, doc_id: str, rev: str | None, write: Callable[[str | None], Awaitable[Written]]
    ) -> Written:
        """Without `rev`, the write follows the top for as long as others get there first."""
        if rev:
            return await write(rev)
        top = await self._top(doc_id)
        for _ in range(_ATTEMPTS):
            try:
                return await write(top)
            except Conflict:
                if top == (top := await self._top(doc_id)):
                    raise
        return await write(top)

    async def _top(self, doc_id: str) -> str | None:
        with suppress(NotFound):
            return str((await self.get(doc_id))["_rev"])
        return None


def _optional(rev: str | None) -> str | None:
    return None if rev is None else check_rev(rev)


def _attachment_name(name: str) -> str:
    check_attachment_name(text(name, "an attachment's name"))
    return name


def _batches(docs: Iterable[object]) -> Iterator[list[bytes | SofaError]]:
    batch: list[bytes | SofaError] = []
    size = 0
    for doc in docs:
        try:
            batch.append(body := document(doc))
            size += len(body)
        except BadRequest as error:
            batch.append(error)
        if len(batch) == _BATCH_DOCS or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch


def _alone(_: bytes, error: SofaError) -> Written | SofaError:
    """The one document that its request was refused for."""
    return type(error)(error.reason.removeprefix("docs[0]: "), error.error)
