"""`/_metrics`, read as Prometheus would."""

import asyncio

from prometheus_client.parser import text_string_to_metric_families

from tests.http.client import UNKNOWN_REV, eventually


async def scrape(server, name: str, label: str = "") -> dict:
    """The values of one metric, by one of its labels."""
    async with server.open("GET", "_metrics") as response:
        assert (response.status, response.content_type) == (200, "text/plain")
        families = text_string_to_metric_families(await response.text())
    samples = [each for family in families for each in family.samples]
    return {each.labels.get(label): each.value for each in samples if each.name == f"sofadb_{name}"}


async def test_writes_are_counted_by_status_on_every_path(server, db):
    await db.fork("a", {}, {"x": 1}, {"y": 1})
    await db.put("a", {}, rev=UNKNOWN_REV)
    await db.fill(3)
    await db.post("_push", {"records": [{"id": "b", "revs": ["1-a"]}]})
    await db.post("_bulk_docs", {"docs": [{"_id": "c", "_rev": "1-a"}], "new_edits": False})
    await db.post("_purge", {"c": ["1-a"]})
    expected = {"ok": 6, "merged": 1, "synced": 1, "conflict": 1, "deleted": 0}
    assert await scrape(server, "writes_total", "status") == expected


async def test_contending_writes_count_once_and_on_their_own_server(server, db, start_server):
    other, base = await start_server(), await db.write("a", {})
    await asyncio.gather(*(db.write("a", {str(n): n}, base) for n in range(10)))
    writes = await scrape(server, "writes_total", "status")
    assert (writes["ok"], writes["merged"]) == (2, 9)
    assert sum((await scrape(other, "writes_total", "status")).values()) == 0


async def test_merges_are_timed_and_conflicts_are_open_until_cleared(server, db):
    await db.fork("a", {"n": 0}, {"n": 1}, {"n": 2})
    assert (await scrape(server, "merge_seconds_bucket", "le"))["+Inf"] == 1
    assert (await scrape(server, "merge_seconds_sum"))[None] > 0
    assert await scrape(server, "open_conflicts", "database") == {"db": 1}
    await db.write("a", {"n": 3}, await db.top("a"))
    assert await scrape(server, "open_conflicts", "database") == {"db": 0}
    await server.delete("db")
    assert await scrape(server, "documents", "database") == {}


async def test_lag_grows_while_the_target_is_away_and_its_name_stays_text(server, db):
    odd = 'x"} 1\nsofadb_documents{database="\\'
    await db.fill(3)
    await server.put("_replicator/job", {"source": "db", "target": odd, "continuous": True})

    async def failing():
        return await scrape(server, "replication_failing", "target") == {odd: 1}

    await eventually(failing)
    await db.fill(2, "more")
    assert await scrape(server, "replication_lag_changes", "target") == {odd: 5}
    assert await scrape(server, "documents", "database") == {"db": 5, "_replicator": 1}


async def test_lag_falls_to_nothing(server, db):
    await db.fill(3)
    job = {"source": "db", "target": "copy", "continuous": True, "create_target": True}
    await server.post("_replicate", job)

    async def caught_up():
        return await scrape(server, "replication_lag_changes", "target") == {"copy": 0}

    await eventually(caught_up)
    assert await scrape(server, "documents", "database") == {"db": 3, "copy": 3}
