"""One contract for a directory and a URL, async and blocking, merging and classic.

Each story runs in all four ways, and what it yields must be the same in each.
"""

import asyncio
import inspect
import io
import itertools
import json
import re
from contextlib import AsyncExitStack, ExitStack
from datetime import datetime
from urllib.request import Request, urlopen

import pytest
from yarl import URL

import sofadb
from sofadb import ABSENT, BadRequest, Conflict, Forbidden, NotFound, SofaError, Unauthorized
from sofadb.client import paging
from sofadb.httpclient import basic_auth

NUMBERS = itertools.count()
BAD_REV = "9-" + "a" * 32


class Driven:
    """An object of the async API, for a test that has no loop."""

    def __init__(self, inner, runner):
        self._inner, self._runner = inner, runner

    def __getattr__(self, name):
        async def call(*args, **options):
            return await getattr(self._inner, name)(*args, **options)

        def run(*args, **options):
            result = self._runner.run(call(*args, **options))
            return Driven(result, self._runner) if isinstance(result, sofadb.Database) else result

        return run


@pytest.fixture(scope="module")
def url():
    with sofadb.testing.server(admin="root:secret") as address:
        yield address


@pytest.fixture(scope="module")
def sofas(url, tmp_path_factory):
    with ExitStack() as stack:
        runner, opened = asyncio.Runner(loop_factory=asyncio.new_event_loop), AsyncExitStack()
        stack.enter_context(runner)
        stack.callback(lambda: runner.run(opened.aclose()))
        found = [
            Driven(runner.run(opened.enter_async_context(sofadb.open(place))), runner)
            for place in (tmp_path_factory.mktemp("async"), url)
        ]
        for place in (tmp_path_factory.mktemp("blocking"), url):
            found.append(stack.enter_context(sofadb.blocking.open(place)))
        yield found


@pytest.fixture(autouse=True)
def _small_pages(monkeypatch):
    monkeypatch.setattr(paging, "PAGE", 3)


def refused(expected, verb, *args, **options):
    with pytest.raises(expected) as caught:
        if inspect.isgenerator(result := verb(*args, **options)):
            list(result)
    return caught.value


def comparable(value, name):
    if isinstance(e := value, SofaError):
        value = type(e), e.error, e.reason, e.status, e.details, str(e)
    return re.sub(r"[0-9a-f]{16,32}", "*", repr(value)).replace(name, "db")


def data(doc):
    return {key: value for key, value in doc.items() if not key.startswith("_")}


def ids(docs):
    return "".join(doc["_id"] for doc in docs)


def clash(db, doc_id):
    first = db.put(doc_id, {"city": "Oslo", "days": 2})
    db.put(doc_id, first.doc | {"city": "Rome"})
    return db.put(doc_id, first.doc | {"city": "Bern", "days": 3})


def writing(db, kind):
    yield (first := db.put("a", {"n": 1, "big": 2**70, "text": "é\u2028"}))
    assert db.get("a") == first.doc
    yield (second := db.put("a", first.doc | {"n": 2}))
    assert db.get("a", first.rev)["n"] == 1
    yield refused(Conflict, db.put, "a", first.doc, merge=False)
    yield refused(Conflict, db.put, "a", {})
    yield refused(Conflict, db.put, "a", first.doc | {"n": 3}, on_conflict="reject")
    yield refused(Conflict, db.create, {"_id": "a"})
    yield db.patch("a", {"big": None, "tags": []})
    yield db.patch("a", [{"op": "add", "path": "/tags/-", "value": "x"}])
    assert db.get("a")["tags"] == ["x"]
    yield refused(SofaError, db.patch, "a", [{"op": "remove", "path": "/no"}])
    yield refused(SofaError, db.patch, "a", [{"op": "test", "path": "/n", "value": 9}])
    yield db.delete("a", db.get("a")["_rev"])
    yield refused(NotFound, db.get, "a")
    yield refused(SofaError, db.patch, "a", {"n": 1})
    yield refused(SofaError, db.put, "a", second.doc)
    assert db.restore("a", second.rev).doc["n"] == 2
    once = db.create({"n": 1}, idempotency_key="é k")
    assert db.create({"n": 1}, idempotency_key="é k") == once
    for doc_id in ("a/b", "..", ".", "a b+%2F?#é", "_design/a/b"):
        yield (written := db.put(doc_id, {}))
        assert db.get(doc_id) == written.doc
        assert list(db.documents(doc_id, doc_id)) == [written.doc]
    yield db.put("x", {"_id": "y"})
    rows = db.put_many([{"_id": "m"}, {"_id": "x"}, {"_no": 1}, {"n": {1}}, {}, {"_rev": "x"}, 7])
    assert [type(row).__name__[0] for row in rows] == list("WCBBWBB")
    yield from rows
    assert db.put_many([]) == []
    db.compact()
    yield {key: db.info()[key] for key in ("kind", "doc_count", "update_seq")}
    yield sorted(db.info())


def mistakes(db, kind):
    rev = db.put("a", {}).rev
    for verb, *args in [
        (db.get, "no"),
        (db.get, "a", BAD_REV),
        (db.get, "a", "nonsense"),
        (db.get, "_all_docs"),
        (db.get, 5),
        (db.put, "b", {"_rev": 5}),
        (db.put, "b", {"_rev": "x"}),
        (db.put, "b", {"_no": 5}),
        (db.put, "b", {"_attachments": {"f": {"stub": True}}}),
        (db.put, "b", []),
        (db.create, {"_id": "_no"}),
        (db.create, {"_id": 5}),
        (db.delete, "no", rev),
        (db.delete, "a", None),
        (db.patch, "no", {}),
        (db.patch, "a", [{"op": "no"}]),
        (db.patch, "a", {"_no": 1}),
        (db.restore, "a", BAD_REV),
        (db.restore, "no", rev),
        (db.resolve, "no"),
        (db.history, "no"),
        (db.documents, "b", "a"),
        (db.documents, 0),
        (db.changes, "nonsense"),
        (db.changes, -1),
        (db.changes, None),
        (db.changes, 1.5),
        (db.find, {"n": {"$no": 1}}),
        (db.find, {"n": {"$regex": "("}}),
        (db.find, []),
        (db.view, "no", "no"),
        (db.get_attachment, "a", "no"),
        (db.get_attachment, "no", "no"),
        (db.put_attachment, "a", "_f", b""),
        (db.put_attachment, "a", "f", "text"),
        (db.put_attachment, "a", "f", 5),
        (db.put_many, None),
        (db.create_index, []),
    ]:
        yield refused(SofaError, verb, *args)
    yield refused(BadRequest, db.find, {}, sort=["n"])
    yield refused(BadRequest, db.view, "d", "v", keys="ab")
    yield refused(BadRequest, db.view, "d", "v", keys=5)
    for value in (datetime(2020, 1, 1), float("nan"), b"", {1}, "\ud800", {(1,): 1}):
        bad = {"a": [0, {"b/c": value}]}
        for verb, *args in [(db.put, "b"), (db.patch, "a"), (db.create,), (db.find,)]:
            assert "/a/1/b~1c'" in str(refused(BadRequest, verb, *args, bad))
    assert [change.rev for change in db.changes()] == [rev]


def listing(db, kind):
    db.put_many({"_id": name, "n": n} for n, name in enumerate("abcdefghi"))
    assert ids(db.documents()) == "abcdefghi"
    assert ids(db.documents("b", "g")) == "bcdefg"
    yield (changes := list(db.changes(include_docs=True)))
    assert ids(change.doc for change in changes) == "abcdefghi"
    db.delete("a", changes[0].rev)
    yield (later := list(db.changes(changes[5].seq, include_docs=True)))
    assert [(c.id, c.deleted) for c in later] == [(name, name == "a") for name in "ghia"]
    assert list(db.changes("now")) == []
    assert ids(db.find({"n": {"$gt": 2}})) == "defghi"
    assert ids(db.find({"_id": {"$regex": "[b-h]"}}, skip=1, limit=4)) == "cdef"
    yield db.create_index(["n"])
    assert db.create_index(["n"], name="mine") == "mine"
    for skip, limit in [(0, None), (4, 3), (0, 0), (1, 7), (9, 1)]:
        found = db.find({"n": {"$gt": 0}}, sort=[{"n": "desc"}], skip=skip, limit=limit)
        assert ids(found) == "ihgfedcb"[skip:][:limit]
    assert [d["n"] for d in db.find({"n": {"$gt": 3}}, fields=["n"])] == [4, 5, 6, 7, 8]
    for n in range(6):
        db.patch("b", {"n": -n})
    history = list(db.history("b", diff=True))
    assert [each.rev[0] for each in history] == list("7654321")
    assert len(list(db.history("b", limit=4))) == 4
    yield [(each.diff, each.kind, each.available, each.parents) for each in history]


def viewing(db, kind):
    emit = "function (doc) { doc.keys.forEach(function (key, n) { emit(key, n) }) }"
    db.put("_design/d", {"views": {"v": {"map": emit, "reduce": "_count"}}})
    emitted = {"a": [None] * 4 + [1] * 7, "b": [1, 2, 3], "c": [1, *([n, n] for n in range(4))]}
    emitted["d"] = [[n, 9] for n in range(4)]
    db.put_many({"_id": name, "keys": keys} for name, keys in emitted.items())
    order = [None, 1, 2, 3, *([n, m] for n in range(4) for m in (n, 9))]
    whole = [
        sofadb.Row(key, n, name)
        for key in order
        for name, keys in emitted.items()
        for n, each in enumerate(keys)
        if each == key
    ]

    def rows(**options):
        return list(db.view("d", "v", **options))

    def of(*keys):
        return [row for key in keys for row in whole if row.key == key]

    assert rows(reduce=False) == whole
    assert rows(reduce=False, descending=True) == whole[::-1]
    assert rows(reduce=False, skip=5, limit=8) == whole[5:13]
    assert rows(reduce=False, key=None) == of(None)
    assert rows(reduce=False, keys=[3, 1, 7, 3]) == of(3, 1, 3)
    assert rows(reduce=False, keys=[]) == []
    assert rows(reduce=False, start=1, end=3, inclusive_end=False) == of(1, 2)
    assert rows(reduce=False, start=2, end=1, descending=True) == of(1, 2)[::-1]
    assert rows(reduce=False, key=2, include_docs=True)[0].doc == db.get("b")
    assert rows() == rows(limit=1) == [sofadb.Row(None, len(whole))]
    groups = [sofadb.Row(key, len(of(key))) for key in order]
    assert rows(group=True) == groups
    assert rows(group=True, descending=True, skip=1, limit=7) == groups[::-1][1:8]
    assert rows(group=True, keys=[2, 1]) == [groups[2], groups[1]]
    levels = groups[:4] + [sofadb.Row([n], 2) for n in range(4)]
    assert rows(group_level=1) == levels
    assert rows(group_level=1, descending=True) == levels[::-1]
    yield refused(BadRequest, rows, include_docs=True)
    yield refused(BadRequest, rows, start=3, end=1)
    yield refused(BadRequest, rows, group=True, reduce=False)
    yield refused(BadRequest, rows, keys=[1, 2])
    yield refused(NotFound, db.view, "d", "no")


def attaching(db, kind):
    yield (first := db.put_attachment("a", "x/é y.txt", b"hi", "text/plain"))
    db.patch("a", {"n": 1})
    large = bytes(range(256)) * 1200
    for content in (io.BytesIO(large), iter([large[:9], large[9:]]), bytearray(large)):
        yield db.put_attachment("a", "f", content)
        assert b"".join(db.stream_attachment("a", "f")) == large
    yield db.put_attachment("a", "empty", b"")
    assert db.get_attachment("a", "empty") == b""
    assert db.get_attachment("a", "x/é y.txt", first.rev) == b"hi"
    if kind == "classic":
        yield refused(Conflict, db.put_attachment, "a", "g", b"", rev=first.rev)
    else:
        assert db.put_attachment("a", "g", b"", rev=first.rev).status == "merged"


def validating(db, kind):
    check = "function (doc) { if (!doc.n) throw({forbidden: 'give n'}) }"
    db.put("_design/check", {"validate_doc_update": check})
    yield (error := refused(Forbidden, db.put, "a", {}))
    assert error.reason == "give n"
    yield from db.put_many([{"_id": "a"}, {"_id": "b", "n": 1}])


def settling(db, kind):
    if kind == "classic":
        yield refused(Conflict, clash, db, "a")
        assert list(db.conflicts()) == []
        return
    written = {name: clash(db, name) for name in "abcdefg"}
    yield (found := list(db.conflicts()))
    assert [each.id for each in found] == list(written)
    assert [(c.path, c.current, c.other) for c in found[0].clashes] == [("/city", "Bern", "Rome")]
    assert data(db.resolve("a").doc) == {"city": "Bern", "days": 3}
    db.patch("b", {"days": 4})
    taken = db.resolve("b", take=found[1].clashes[0].entry, rev=found[1].rev)
    assert data(taken.doc) == {"city": "Rome", "days": 4}
    assert db.resolve("c", found[2].doc | {"city": "Graz"}).doc["city"] == "Graz"
    db.put("d", written["d"].doc)
    db.put("e", written["e"].doc, keep_conflicts=True)
    yield refused(BadRequest, db.resolve, "f", take=BAD_REV)
    assert [each.id for each in db.conflicts()] == list("efg")
    assert db.resolve("a").doc == db.get("a")

    yield refused(SofaError, db.set_policy, {"rules": {"/n": "no"}})
    assert db.policy() == {}
    db.set_policy({"rules": {"/old": "counter"}})
    db.set_policy(policy := {"rules": {"/likes": "counter"}})
    assert db.policy() == policy
    first = db.put("post", {"likes": 1})
    db.patch("post", {"likes": 2})
    assert db.patch("post", {"likes": 2}, rev=first.rev).doc["likes"] == 3


@pytest.mark.parametrize("kind", ["merging", "classic"])
@pytest.mark.parametrize(
    "story", [writing, mistakes, listing, viewing, attaching, validating, settling]
)
def test_every_way_in_gives_the_same(sofas, story, kind):
    told = []
    for sofa in sofas:
        db = sofa.database(name := f"db-{next(NUMBERS)}", create=True, kind=kind)
        told.append([comparable(each, name) for each in story(db, kind)])
    assert [
        (a, b) for other in told[1:] for a, b in zip(told[0], other, strict=True) if a != b
    ] == []


def test_databases_come_and_go(sofas):
    told = []
    for sofa in sofas:
        db = sofa.database("a/b", create=True)
        assert "a/b" in sofa.databases()
        errors = [refused(BadRequest, sofa.database, "a/b", create=True, kind="classic")]
        sofa.delete_database("a/b")
        errors += [refused(NotFound, v, "a/b") for v in (sofa.database, sofa.delete_database)]
        errors += [refused(NotFound, db.get, "a"), refused(NotFound, db.put, "a", {})]
        errors += [refused(BadRequest, sofa.database, n, create=True) for n in ("A", "_x", "")]
        told.append([comparable(each, "a/b") for each in errors])
    assert told == [told[0]] * 4


@pytest.mark.parametrize("place", [2, 3], ids=["directory", "url"])
def test_the_leaves_of_a_classic_database_are_conflicts(sofas, place):
    here, there = (
        sofas[place].database(f"db-{next(NUMBERS)}", create=True, kind="classic") for _ in "12"
    )
    here.put("a", {"n": 1})
    there.put("a", {"n": 2})
    sofadb.blocking.replicate(there, here)
    [found] = here.conflicts()
    [lost] = found.clashes
    assert data(here.resolve("a", take=lost.entry).doc) == {"n": 3 - found.doc["n"]}
    assert list(here.conflicts()) == []


def test_a_failed_script_is_named_in_the_entry_and_replicas_converge(sofas):
    here, there = (s.database(f"db-{next(NUMBERS)}", create=True) for s in sofas[2:])
    script = "def merge(base, older, newer, context):\n    raise ValueError('no luck')"
    here.set_policy({"scripts": [{"name": "picky", "source": script}]})
    here.put("a", {"n": 0})
    sofadb.blocking.replicate(here, there)
    here.patch("a", {"n": 1})
    there.patch("a", {"n": 2})
    sofadb.blocking.replicate(here, there)
    sofadb.blocking.replicate(there, here)
    assert here.get("a") == there.get("a")
    for db in (here, there):
        [found] = db.conflicts()
        assert [(c.script, "no luck" in c.error) for c in found.clashes] == [("picky", True)]
        [(_, [operation])] = found.doc["_conflict_diffs"]
        assert (operation["script"], operation["error"]) == ("picky", found.clashes[0].error)


def login(url, name):
    return str(URL(url).with_user(name).with_password("secret"))


def http(url, name, method, path, body=None):
    headers = basic_auth(name, "secret") | {"Content-Type": "application/json"}
    sent = None if body is None else json.dumps(body).encode()
    with urlopen(Request(f"{URL(url).origin()}/{path}", sent, headers, method=method)) as answer:
        return json.load(answer)


@pytest.fixture(scope="module")
def team(url, sofas):
    """`team(kind)` gives a new database's name, and it as the admin, Ann and Bob."""
    users = sofas[3].database("_users", create=True)
    with ExitStack() as stack:
        logins = [sofas[3]]
        for name in ("ann", "bob"):
            user = {"name": name, "type": "user", "roles": ["app"], "password": "secret"}
            users.put(f"org.couchdb.user:{name}", user)
            logins.append(stack.enter_context(sofadb.blocking.open(login(url, name))))

        def make(kind):
            sofas[3].database(name := f"db-{next(NUMBERS)}", create=True, kind=kind)
            http(url, "root", "PUT", f"{name}/_security", {"members": {"roles": ["app"]}})
            return name, *(sofa.database(name, create=True) for sofa in logins)

        yield make


def test_a_member_of_a_sharing_database_has_what_names_them(team, url):
    name, root, ann, bob = team("merging")
    root.set_policy({"sharing": {"writers": ["/owner"], "readers": ["/readers"]}})
    ann.put_many({"_id": n, "owner": "ann", "readers": ["bob"] * (n < "h")} for n in "abcdefghi")
    assert ids(doc for doc in bob.documents() if "owner" in doc) == "abcdefg"
    assert ids(bob.find({"owner": "ann"})) == "abcdefg"
    changes = list(bob.changes())
    assert [change.id for change in changes if len(change.id) == 1] == list("abcdefg")
    live = bob.changes(changes[-1].seq, live=True)
    ann.patch("i", {"readers": ["bob"]})
    assert next(live).id == "i"
    refused(NotFound, bob.get, "h")
    refused(NotFound, bob.history, "h")
    refused(Forbidden, bob.patch, "a", {"n": 1})
    refused((Forbidden, Unauthorized), bob.set_policy, {})
    ann.put_attachment("a", "f", b"hi")
    assert bob.get_attachment("a", "f") == b"hi"
    first = ann.get("h")
    for n in (1, 2):
        ann.put("h", first | {"n": n})
    assert (list(bob.conflicts()), [each.id for each in ann.conflicts()]) == ([], ["h"])
    assert "_conflict_diffs" not in ann.resolve("h").doc
    with sofadb.blocking.open(str(URL(url).origin())) as stranger:
        assert "NAME:PASSWORD@" in str(refused(Unauthorized, stranger.database, name))
    assert "secret" not in repr(ann)


@pytest.mark.parametrize("kind", ["merging", "classic"])
def test_history_says_who_wrote(team, url, sofas, kind):
    def writers(db, doc_id):
        return [each.user for each in db.history(doc_id)]

    name, root, ann, bob = team(kind)
    ann.put("a", {"n": 1})
    bob.patch("a", {"n": 2})
    root.patch("a", {"n": 3})
    assert writers(ann, "a") == ["root", "bob", "ann"]
    shown = http(url, "ann", "GET", f"{name}/a/_history")["revisions"]
    assert [each["user"] for each in shown] == ["root", "bob", "ann"]

    leaf = {"_id": "p", "_rev": "2-" + "b" * 32}
    leaf["_revisions"] = {"start": 2, "ids": ["b" * 32, "a" * 32]}
    http(url, "bob", "POST", f"{name}/_bulk_docs", {"new_edits": False, "docs": [leaf]})
    assert writers(ann, "p")[0] == "bob"

    laptop = sofas[2].database(name, create=True, kind=kind)
    _, copy, _, as_bob = team(kind)
    sofadb.blocking.replicate(root, laptop)
    sofadb.blocking.replicate(laptop, copy)
    # Classic databases replicate by CouchDB's protocol, which has no place for a writer.
    kept = ["root", "bob", "ann"] if kind == "merging" else [None] * 3
    assert writers(laptop, "a") == writers(copy, "a") == kept

    laptop.put("own", {})
    assert writers(laptop, "own") == [None]
    _, copy, _, as_bob = team(kind)
    sofadb.blocking.replicate(laptop, as_bob)
    assert writers(copy, "own") == ["bob"]
    assert set(writers(copy, "a")) == {None, "bob"}


def test_the_pure_merge_needs_no_database():
    merged = sofadb.three_way({"n": 1, "a": 1}, {"n": 2}, {"n": 2, "a": 3}, rules={"/n": "counter"})
    assert merged.doc == {"n": 3, "a": 3}
    assert [(c.path, c.current, c.other) for c in merged.clashes] == [("/a", 3, ABSENT)]
