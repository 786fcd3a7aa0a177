"""The databases that a workload uses, and the member who uses them."""

import secrets
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import msgspec

from . import documents
from .client import call, logged_in, send
from .documents import document, document_id
from .errors import BenchmarkError
from .sites import Site, Subject


@dataclass(frozen=True)
class Database:
    """One database, as it is reached through some of the servers."""

    name: str
    servers: list[str]  # with an admin's login
    member: str

    @property
    def admin_url(self) -> str:
        return f"{self.servers[0]}/{self.name}"

    @property
    def urls(self) -> list[str]:
        """As the member, through each server."""
        return [logged_in(f"{server}/{self.name}", self.member) for server in self.servers]

    def count(self) -> int:
        return int(call(self.urls[0], "GET")["doc_count"])

    def check_filled(self, count: int) -> None:
        """It holds the first `count` documents, going by its own count and a sample."""
        if (stored := self.count()) != count:
            raise BenchmarkError(f"{count} documents were sent, but {stored} stored")
        for number in documents.sample(count):
            url = self.urls[number % len(self.servers)]
            documents.check(call(url, "GET", f"/{document_id(number)}"), document(number))


class Stage:
    """Names are random, so nothing that a lasting site already holds is touched."""

    def __init__(self, subject: Subject, site: Site, cleanup: ExitStack) -> None:
        self.site, self._cleanup = site, cleanup
        self._groups = [[url] for url in site.urls] if subject.database_each else [site.urls]
        self._name, self._password = _new_name(), secrets.token_hex(16)
        path = f"/_users/org.couchdb.user:{self._name}"
        user = {"name": self._name, "password": self._password, "type": "user", "roles": []}
        self._delete_later(f"{path}?rev={call(site.urls[0], 'PUT', path, user)['rev']}")
        self.databases = self.new_databases()

    @property
    def urls(self) -> list[str]:
        """As the member: one for each server."""
        return [url for database in self.databases for url in database.urls]

    def new_databases(self) -> list[Database]:
        """Empty and private: one for all the servers, or one for each."""
        member = f"{self._name}:{self._password}"
        databases = [Database(_new_name(), servers, member) for servers in self._groups]
        for database in databases:
            call(database.admin_url, "PUT")
            self._delete_later(f"/{database.name}")
            call(database.admin_url, "PUT", "/_security", {"members": {"names": [self._name]}})
            for url in database.urls:
                call(url, "GET")  # A server's first check of a password is slow on purpose.
        return databases

    def _delete_later(self, path: str) -> None:
        if self.site.lasting:
            self._cleanup.callback(call, self.site.urls[0], "DELETE", path)


@contextmanager
def staged(subject: Subject, count: int = 0) -> Iterator[Stage]:
    """A fresh site, with `count` documents in each database."""
    with subject.open() as site, ExitStack() as cleanup:
        stage = Stage(subject, site, cleanup)
        fill(stage.databases, count)
        yield stage


def fill(databases: list[Database], count: int) -> None:
    check_written(post_batches(databases, documents.batches(count), 2), count * len(databases))


def post_batches(databases: list[Database], batches: list[bytes], connections: int) -> list[bytes]:
    """Send each batch to each database, through its servers in turn. The answers are undecoded."""
    with ThreadPoolExecutor(connections) as pool:
        answers = [
            pool.submit(send, each.urls[turn % len(each.servers)], "POST", "/_bulk_docs", batch)
            for turn, batch in enumerate(batches)
            for each in databases
        ]
    return [answer.result() for answer in answers]


def check_written(answers: list[bytes], count: int) -> None:
    written = sum("error" not in row for answer in answers for row in msgspec.json.decode(answer))
    if written != count:
        raise BenchmarkError(f"{count} documents were sent, but {written} accepted")


def _new_name() -> str:
    return f"bench-{secrets.token_hex(4)}"
