"""What sharing costs a member, as the database and the number of other members grow."""

import hashlib
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import msgspec

from . import devices, documents, processes
from .client import Connection, call, logged_in
from .documents import document, document_id
from .errors import BenchmarkError
from .measure import Plan, timed
from .results import Figure
from .stage import check_written

_POLICY = "_design/merge"
_FACTOR = 10
_OWN = 100
_FEW = 10
_WRITES = 100
_SYNCS = 5
_BATCH = 1000
_MAX_SYNC_COST = 1.5
_MAX_WRITE_COST = 2
_PASSWORD = secrets.token_hex(16)


@dataclass(frozen=True)
class _Team:
    """A server of its own, with a database that shares by `owner`."""

    admin_url: str

    def url(self, member: int) -> str:
        return logged_in(self.admin_url, f"{_name(member)}:{_PASSWORD}")


def first_sync(plan: Plan) -> Iterator[Figure]:
    small, large = max(plan.documents // _FACTOR, 1), plan.documents * _FACTOR
    own = min(_OWN, small)
    with ExitStack() as stack:
        slices = []
        for count in small, large:
            team = stack.enter_context(_team(plan, members=1))
            slices.append(partial(_syncs, team, _fill(team, count, own)))
        title = f"A member's first sync: cost at {large:,} documents"
        yield _compared(plan, title, _MAX_SYNC_COST, f"{small:,}", *slices)


def open_feeds(plan: Plan) -> Iterator[Figure]:
    few = min(_FEW, plan.members)
    processes.allow_files(2 * plan.members + 200)
    with ExitStack() as stack:
        sides = []
        for count in few, plan.members:
            team = stack.enter_context(_team(plan, count))
            sides.append((team, [_follow(team.url(member), stack) for member in range(count)]))
        slices = [partial(_writes, team, feeds[:few]) for team, feeds in sides]
        title = f"A write for one member: cost at {plan.members:,} feeds"
        figure = _compared(plan, title, _MAX_WRITE_COST, f"{few}", *slices)
        for team, feeds in sides:
            # Every feed is still open, and has heard of nobody else's writes.
            call(team.admin_url, "PUT", "/last", {"owner": "*"})
            for feed in feeds:
                _expect(feed, "last")
        yield figure


def _compared(
    plan: Plan, title: str, limit: float, base: str, *slices: Callable[[], float]
) -> Figure:
    """The small and the large take turns, so that drift cancels out. The first turn warms up."""
    turns = [[each() for each in slices] for _ in range(1 + plan.slices)][1:]
    small, large = (1000 * median(seconds) for seconds in zip(*turns, strict=True))
    ratio = median(second / first for first, second in turns)
    return Figure(title, ratio, "times", limit, f"{large:.2f} ms, and {small:.2f} ms at {base}")


def _name(member: int) -> str:
    return f"member-{member}"


@contextmanager
def _team(plan: Plan, members: int) -> Iterator[_Team]:
    # A proof of a password is remembered, so a cheap hash only shortens the setting up.
    key = hashlib.pbkdf2_hmac("sha1", _PASSWORD.encode(), b"salt", 1).hex()
    user = {"type": "user", "roles": ["team"], "password_scheme": "pbkdf2"}
    login = user | {"iterations": 1, "salt": "salt", "derived_key": key}
    with plan.subject.open() as site:
        server = site.urls[0]
        for name in map(_name, range(members)):
            call(server, "PUT", f"/_users/org.couchdb.user:{name}", login | {"name": name})
        call(url := f"{server}/shared", "PUT")
        call(url, "PUT", "/_security", {"members": {"roles": ["team"]}})
        call(url, "PUT", f"/{_POLICY}", {"sharing": {"writers": ["/owner"]}})
        yield _Team(url)


def _fill(team: _Team, count: int, own: int) -> dict[str, dict[str, Any]]:
    """Returns the first member's documents, which lie evenly among those of the others."""
    owners = count // own

    def owned(number: int) -> dict[str, Any]:
        return document(number) | {"owner": _name(number % owners if number < owners * own else 1)}

    with closing(Connection(team.admin_url)) as connection:
        for start in range(0, count, _BATCH):
            numbers = range(start, min(start + _BATCH, count))
            docs = [{"_id": document_id(number), **owned(number)} for number in numbers]
            body = msgspec.json.encode({"docs": docs})
            check_written([connection.send("POST", "/_bulk_docs", body)], len(docs))
    return {document_id(number): owned(number) for number in range(0, owners * own, owners)}


def _syncs(team: _Team, expected: dict[str, dict[str, Any]]) -> float:
    times = []
    for _ in range(_SYNCS):
        docs, seconds = timed(_pull, team.url(0))
        if sorted(doc["_id"] for doc in docs) != [_POLICY, *expected]:
            raise BenchmarkError("a member's sync did not bring exactly their documents")
        for doc in docs:
            if doc.pop("_revisions") and doc["_id"] != _POLICY:
                documents.check(doc, expected[doc["_id"]])
        times.append(seconds)
    return median(times)


def _pull(url: str) -> list[dict[str, Any]]:
    call(url.rpartition("/")[0], "GET", "/")
    call(url, "GET")
    return [doc for page in devices.pulled_pages(url) for doc in devices.docs_in(page)]


def _follow(url: str, stack: ExitStack) -> Iterator[bytes]:
    connection = stack.enter_context(closing(Connection(url)))
    lines = connection.open("GET", "/_changes?feed=continuous&since=now&heartbeat=60000")
    return filter(bytes.strip, lines)


def _expect(feed: Iterator[bytes], doc_id: str) -> None:
    if msgspec.json.decode(line := next(feed, b"{}")).get("id") != doc_id:
        raise BenchmarkError(f"a feed should have shown {doc_id}, and showed {line!r}")


def _writes(team: _Team, feeds: list[Iterator[bytes]]) -> float:
    """The mean time until a write is answered and its owner's feed has shown it."""
    prefix = secrets.token_hex(4)
    bodies = [
        msgspec.json.encode(document(number) | {"owner": _name(number % len(feeds))})
        for number in range(_WRITES)
    ]

    def write_all(connection: Connection) -> None:
        for number, body in enumerate(bodies):
            connection.send("PUT", f"/{prefix}-{number}", body)
            _expect(feeds[number % len(feeds)], f"{prefix}-{number}")

    with closing(Connection(team.admin_url)) as connection:
        return timed(write_all, connection)[1] / _WRITES
