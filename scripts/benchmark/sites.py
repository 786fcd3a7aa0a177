"""What is measured. A Subject opens a Site: running servers that share their databases."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

from . import processes
from .client import address


@dataclass(frozen=True)
class Site:
    urls: list[str]  # with an admin's login
    pids: list[int]
    lasting: bool = False  # not ours to throw away, so what a workload makes must be deleted


@dataclass(frozen=True)
class Subject:
    name: str
    open: Callable[[], AbstractContextManager[Site]]
    database_each: bool = False  # each server is sent the work of a database of its own
    foreign: bool = False  # may refuse a stale write, and is not held to the targets


@contextmanager
def _on_leveldb() -> Iterator[Site]:
    with processes.data_directory() as data, processes.sofadb(data) as server:
        yield Site([server.url], [server.pid])


LEVELDB = Subject("SofaDB", _on_leveldb)


def running(server: processes.Server) -> Subject:
    """A server that the caller has started, because it needs its data directory."""
    return Subject(LEVELDB.name, lambda: nullcontext(Site([server.url], [server.pid])))


def against(url: str) -> Subject:
    return Subject(address(url), lambda: nullcontext(Site([url], [], lasting=True)), foreign=True)
