"""The Python API without `await`, for scripts, notebooks, Flask and Django.

    with sofadb.blocking.open("data") as sofa:
        notes = sofa.database("notes", create=True)
        notes.put("trip", {"city": "Oslo"})

The names, results and errors are those of `sofadb`, and a listing is a plain iterator. Any thread
may call, also one that runs an event loop. The work is done on one thread of SofaDB's own, which
ends when the last `Sofa` is closed.
"""

import atexit
import functools
import os
import threading
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack
from typing import Any, Concatenate, Literal, ParamSpec, Self, TypeVar

from sofadb import client
from sofadb.client import (
    ABSENT,
    Change,
    Clash,
    Conflicted,
    Merged,
    Revision,
    Row,
    Summary,
    Written,
    three_way,
)
from sofadb.client.arguments import several
from sofadb.client.threaded import LoopThread
from sofadb.errors import (
    BadRequest,
    Conflict,
    Forbidden,
    NotFound,
    SofaError,
    TooLarge,
    Unauthorized,
    Unavailable,
)

__all__ = [
    "ABSENT",
    "BadRequest",
    "Change",
    "Clash",
    "Conflict",
    "Conflicted",
    "Database",
    "Forbidden",
    "Merged",
    "NotFound",
    "Revision",
    "Row",
    "Sofa",
    "SofaError",
    "Summary",
    "TooLarge",
    "Unauthorized",
    "Unavailable",
    "Written",
    "open",
    "replicate",
    "three_way",
]

P = ParamSpec("P")
T = TypeVar("T")

_thread = LoopThread("sofadb")


class _Wrapper:
    _inner: Any
    _pid: int

    def __repr__(self) -> str:
        return repr(self._inner)

    def _run(self, start: Callable[[], Awaitable[T]]) -> T:
        if self._pid != os.getpid():
            raise Unavailable("this was opened before a fork: open it again in this process")
        with _thread.using():
            return _thread.call(start())


def _call(method: Callable[Concatenate[Any, P], Awaitable[T]]) -> Callable[Concatenate[Any, P], T]:
    @functools.wraps(method)
    def blocking(self: _Wrapper, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(lambda: method(self._inner, *args, **kwargs))

    return blocking


def _iterate(
    method: Callable[Concatenate[Any, P], client.Listing[T]],
) -> Callable[Concatenate[Any, P], Iterator[T]]:
    def rows(self: _Wrapper, listing: client.Listing[T]) -> Iterator[T]:
        """A page at a time, since each crossing between the threads has its cost."""

        async def next_page() -> list[T] | None:
            # Closing ends the loop's generators, which must not pass for the end of the listing.
            self._inner._sofa._check_open()
            return await anext(listing._pages, None)

        while (page := self._run(next_page)) is not None:
            yield from page

    @functools.wraps(method)
    def blocking(self: _Wrapper, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        return rows(self, method(self._inner, *args, **kwargs))

    return blocking


class Database(_Wrapper):
    __doc__ = client.Database.__doc__

    def __init__(self, inner: client.Database) -> None:
        self._inner, self._pid, self.name = inner, os.getpid(), inner.name

    get = _call(client.Database.get)
    documents = _iterate(client.Database.documents)
    changes = _iterate(client.Database.changes)
    find = _iterate(client.Database.find)
    view = _iterate(client.Database.view)
    history = _iterate(client.Database.history)
    conflicts = _iterate(client.Database.conflicts)
    get_attachment = _call(client.Database.get_attachment)
    stream_attachment = _iterate(client.Database.stream_attachment)
    info = _call(client.Database.info)
    policy = _call(client.Database.policy)
    put = _call(client.Database.put)
    create = _call(client.Database.create)
    _put_many = _call(client.Database.put_many)
    patch = _call(client.Database.patch)
    delete = _call(client.Database.delete)
    resolve = _call(client.Database.resolve)
    restore = _call(client.Database.restore)
    put_attachment = _call(client.Database.put_attachment)
    create_index = _call(client.Database.create_index)
    set_policy = _call(client.Database.set_policy)
    compact = _call(client.Database.compact)

    def put_many(
        self,
        docs: Iterable[Mapping[str, Any]],
        *,
        keep_conflicts: bool = False,
        on_conflict: Literal["keep", "reject"] | None = None,
    ) -> list[Written | SofaError]:
        # In the caller's thread, since the documents may come from a listing, or a Django query.
        if isinstance(docs, Iterable) and not isinstance(docs, Mapping | str):
            docs = list(docs)
        return self._put_many(docs, keep_conflicts=keep_conflicts, on_conflict=on_conflict)

    put_many.__doc__ = client.Database.put_many.__doc__


class Sofa(_Wrapper):
    """An open data directory, or a connection to a server. `sofadb.blocking.open` makes one."""

    def __init__(self, path: str | os.PathLike[str], node: str | None) -> None:
        self._pid, self._closing = os.getpid(), threading.Lock()
        with ExitStack() as stack:
            stack.enter_context(_thread.using())
            opened = AsyncExitStack()
            stack.callback(lambda: _thread.call(opened.aclose()))
            self._inner = _thread.call(opened.enter_async_context(client.open(path, node=node)))
            self._stack = stack.pop_all()
        _open.add(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the directory or the connection. A `with` block does this, and so does exit."""
        with self._closing:
            if self._pid == os.getpid():
                self._stack.close()
            _open.discard(self)

    databases = _call(client.Sofa.databases)
    delete_database = _call(client.Sofa.delete_database)

    def database(
        self, name: str, *, create: bool = False, kind: Literal["merging", "classic"] | None = None
    ) -> Database:
        return Database(self._run(lambda: self._inner.database(name, create=create, kind=kind)))

    database.__doc__ = client.Sofa.database.__doc__


_open: set[Sofa] = set()


def open(path: str | os.PathLike[str], *, node: str | None = None) -> Sofa:
    """Open a data directory, or a server by its URL. Use it in a `with` block, or `close` it.

    A directory is created if need be, and can be open only once at a time. `node` names it in
    histories, and is the host's name by default. To log in to a server, write
    `http://NAME:PASSWORD@HOST:PORT`.
    """
    return Sofa(path, node)


def replicate(
    source: Database | str,
    target: Database | str,
    *,
    continuous: bool = False,
    create_target: bool = False,
    history: Literal["full", "top"] = "full",
    doc_ids: Iterable[str] | None = None,
    selector: Mapping[str, Any] | None = None,
) -> Summary:
    """As `sofadb.replicate`. A `continuous` one goes on until Ctrl-C, or until an end is closed."""
    first, second = (end._inner if isinstance(end, Database) else end for end in (source, target))
    ids = None if doc_ids is None else several(doc_ids, "doc_ids")
    with _thread.using():
        return _thread.call(
            client.replicate(
                first,
                second,
                continuous=continuous,
                create_target=create_target,
                history=history,
                doc_ids=ids,
                selector=selector,
            )
        )


@atexit.register
def _close_all() -> None:
    for sofa in list(_open):
        sofa.close()
