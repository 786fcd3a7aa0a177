"""What is measured. A Subject opens a Site: running servers that share their databases."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial

from . import processes
from .client import address, call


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
    merges: bool = True  # else it refuses a stale write
    target: float | None = None  # as a multiple of CouchDB's rate


@contextmanager
def _on_leveldb(kind: str) -> Iterator[Site]:
    with processes.data_directory() as data, processes.sofadb(data, kind=kind) as server:
        yield Site([server.url], [server.pid])


def of_kind(name: str, kind: str) -> str:
    return name if kind == "merging" else f"{name}, {kind}"


def leveldb(kind: str) -> Subject:
    site = partial(_on_leveldb, kind)
    return Subject(of_kind("LevelDB", kind), site, merges=kind == "merging", target=5)


LEVELDB = leveldb("merging")


def running(server: processes.Server) -> Subject:
    """A server that the caller has started, because it needs its data directory."""
    return Subject(LEVELDB.name, lambda: nullcontext(Site([server.url], [server.pid])))


def name_of(url: str) -> str:
    welcome = call(url, "GET", "/")
    is_couchdb = "Apache" in welcome.get("vendor", {}).get("name", "")
    return f"CouchDB {welcome['version']}" if is_couchdb else address(url)


def against(url: str) -> Subject:
    return Subject(name_of(url), lambda: nullcontext(Site([url], [], lasting=True)), merges=False)
