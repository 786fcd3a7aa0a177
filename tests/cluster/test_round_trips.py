"""How often a request waits for PostgreSQL. The manual's table of round trips is held to this."""

import asyncio
import re

import asyncpg
import pytest

from tests.http.client import eventually
from tests.http.couch import leaf
from tests.processes import CHECKOUT
from tests.query.asking import VIEW, add_index, add_view, find, idle, rows

PUSHED = {"new_edits": False, "docs": [leaf(f"new-{n}", "abc") for n in range(100)]}


@pytest.fixture
async def db(start_server, store_url):
    server = await start_server(store=store_url)
    db = await server.create_database("db")
    await db.fill(100)
    await add_index(db, "n", "n")
    await add_view(db, "for (var i = 0; i < 20; i++) emit(20 * doc.n + i, 1)", "_sum")
    await asyncio.gather(rows(db), find(db, {"n": 0}))
    await eventually(lambda: idle(server))
    await rows(db)
    yield db
    # Checking it row by row would take many times as long as the test.
    await db.delete()


@pytest.fixture
def trips(monkeypatch):
    """The statements that are sent, but for those that watch the host or set up a session."""
    sent = []

    def counted(method):
        def send(connection, statement, *arguments, **options):
            if not re.search("^NOTIFY|^SELECT 1$|set_config", statement):
                sent.append(statement)
            return method(connection, statement, *arguments, **options)

        return send

    for name in ("execute", "fetch", "fetchval"):
        monkeypatch.setattr(asyncpg.Connection, name, counted(getattr(asyncpg.Connection, name)))
    # The notifier's polls belong to no request.
    monkeypatch.setattr("sofadb.storage.contract.Watchers.keys", lambda _: [])
    return sent


async def test_the_manual_has_the_counts(db, trips):
    pulled = [{"id": each["_id"], "rev": each["_rev"]} for each in PUSHED["docs"]]
    leaves = {each["id"]: [each["rev"]] for each in pulled}
    requests = {
        "Read a document": lambda: db.get("doc-1"),
        "A view, 10 rows": lambda: db.get(VIEW, reduce=False, limit=10, startkey=1100),
        "A range of a view of 2,000 rows, summed": lambda: db.get(VIEW, startkey=1100),
        "Find 10 rows": lambda: db.post("_find", {"selector": {"n": {"$gt": 5}}, "limit": 10}),
        "100 rows of `_changes`": lambda: db.get("_changes", limit=100),
        "Write a document": lambda: db.put("new", {}),
        "`_revs_diff` for 100 new documents": lambda: db.post("_revs_diff", leaves),
        "Push them": lambda: db.post("_bulk_docs", PUSHED),
        "`_bulk_get` for them, with 3 revisions each": lambda: db.post(
            "_bulk_get", {"docs": pulled}, revs=True
        ),
    }
    manual, counts = (CHECKOUT / "docs/postgresql.md").read_text(), {}
    for title, request in requests.items():
        await asyncio.sleep(0.05)
        trips.clear()
        assert (await request()).status < 300
        await asyncio.sleep(0.05)
        counts[title] = len(trips)

    table = re.findall(r"^\| (.+) \| (\d+) \|$", manual, re.MULTILINE)
    assert counts == {title: int(count) for title, count in table}


async def test_requests_at_one_moment_share_their_round_trips(db, trips):
    answers = await asyncio.gather(
        *(db.get(VIEW, reduce=False, limit=1, startkey=n) for n in range(60))
    )

    assert [answer["rows"][0]["key"] for answer in answers] == list(range(60))
    assert len(trips) < 120
