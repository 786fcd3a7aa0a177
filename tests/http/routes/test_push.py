"""The four answers of `_push`, to records written by hand, and the routes that feed it."""

import pytest

BASE = {"title": "Plan", "owner": "Ann"}
FUTURE = 4_000_000_000_000


def record(revs, data, timestamp=1000, doc_id="note", **more):
    return {"id": doc_id, "revs": revs.split(), "data": data, "timestamp": timestamp, **more}


async def push(db, *records):
    answer = await db.post("_push", {"records": records})
    assert answer.status == 200, answer
    return answer["results"]


async def status_of(db, one):
    return (await push(db, one))[0]["status"]


@pytest.fixture
async def forked(db):
    """`note` has the base 1-a, and the top 2-b with a new title."""
    await push(db, record("1-a", BASE), record("2-b 1-a", BASE | {"title": "B"}, 2000))
    return db


async def test_a_new_document_keeps_its_revision_ids(db):
    assert await push(db, record("2-b 1-a", BASE)) == [{"id": "note", "status": "ok", "rev": "2-b"}]
    stored = await db.record("note")
    assert (stored["revs"], stored["data"], stored["timestamp"]) == (["2-b", "1-a"], BASE, 1000)


async def test_a_history_that_holds_the_top_becomes_the_top(forked):
    results = await push(forked, record("4-d 3-c 2-b 1-a", {"title": "D"}, timestamp=1))
    assert results == [{"id": "note", "status": "ok", "rev": "4-d"}]
    assert await forked.data("note") == {"title": "D"}
    assert await forked.data("note", rev="2-b") == BASE | {"title": "B"}


@pytest.mark.parametrize("revs", ["2-b 1-a", "1-a"])
async def test_nothing_new_changes_nothing(forked, revs):
    before = await forked.update_seq()
    results = await push(forked, record(revs, {"title": "ignored"}, FUTURE))
    assert results == [{"id": "note", "status": "ok", "rev": "2-b"}]
    assert await forked.data("note") == BASE | {"title": "B"}
    assert await forked.update_seq() == before


async def test_a_shared_ancestor_is_merged_and_both_sides_stay_in_the_history(forked):
    pushed = record("2-c 1-a", BASE | {"owner": "Bo"})
    (result,) = await push(forked, pushed)
    assert (result["status"], result["rev"]) == ("merged", await forked.top("note"))
    assert await forked.data("note") == {"title": "B", "owner": "Bo"}
    assert await forked.data("note", rev="2-c") == pushed["data"]
    join = (await forked.history("note"))[0]
    assert (join["kind"], sorted(join["parents"])) == ("join", ["2-b", "2-c"])
    assert await push(forked, pushed) == [{"id": "note", "status": "ok", "rev": result["rev"]}]


@pytest.mark.parametrize(
    ("timestamp", "winner", "loser"), [(3000, "C", ("2-b", "B")), (1500, "B", ("2-c", "C"))]
)
async def test_the_newer_side_leads_a_clash(forked, timestamp, winner, loser):
    (result,) = await push(forked, record("2-c 1-a", BASE | {"title": "C"}, timestamp))
    assert (result["status"], result["clashes"]) == ("merged", 1)
    assert (await forked.data("note"))["title"] == winner
    operation = {"op": "add", "path": "/title", "value": loser[1], "reason": "both_changed"}
    assert await forked.entries("note") == [[loser[0], [operation]]]


async def test_the_order_of_arrival_does_not_change_the_join(server):
    sides = [record(f"2-{n} 1-a", BASE | {"title": n, n: 1}, 2000) for n in "bcd"]
    tops = set()
    for name, order in [("one", sides), ("two", sides[::-1])]:
        db = await server.create_database(name)
        await push(db, record("1-a", BASE), *order)
        tops.add(await db.top("note"))
    assert len(tops) == 1


async def refused(db, pushed):
    before = await db.record("note"), await db.update_seq()
    status = await status_of(db, pushed)
    assert (await db.record("note"), await db.update_seq()) == before
    return status


async def test_no_shared_ancestor_is_a_conflict(forked):
    assert await refused(forked, record("2-y 1-x", BASE)) == "conflict"


async def test_a_shared_ancestor_without_its_body_is_a_conflict(db):
    await push(db, record("1-a", BASE), record("3-c 2-b 1-a", BASE))
    assert await refused(db, record("3-x 2-b 1-a", BASE | {"x": 1})) == "conflict"


async def test_with_merging_off_only_a_descendant_is_taken(forked):
    await forked.write("_design/merge", {"mode": "off"})
    assert await refused(forked, record("2-c 1-a", BASE | {"x": 1})) == "conflict"
    assert await status_of(forked, record("1-a", BASE)) == "ok"
    assert await status_of(forked, record("3-c 2-b 1-a", BASE)) == "ok"


async def test_reject_refuses_only_what_clashes(forked):
    await forked.write("_design/merge", {"on_conflict": "reject"})
    assert await refused(forked, record("2-c 1-a", BASE | {"title": "C"})) == "conflict"
    assert await status_of(forked, record("2-d 1-a", BASE | {"x": 1})) == "merged"


async def test_the_policy_in_a_push_rules_the_rest_of_it(forked):
    policy = record("1-p", {"mode": "off"}, doc_id="_design/merge")
    results = await push(forked, record("2-c 1-a", BASE | {"x": 1}), policy)
    assert [result["status"] for result in results] == ["conflict", "ok"]


async def test_an_edit_loses_to_a_delete(forked):
    await forked.remove("note", "2-b")
    assert await refused(forked, record("4-z 3-y 2-x 1-a", BASE, FUTURE)) == "deleted"


async def test_an_old_delete_does_not_reach_into_the_next_life(forked):
    await forked.remove("note", "2-b")
    await forked.write("note", {"again": True})
    assert await refused(forked, record("2-x 1-a", {}, FUTURE, deleted=True)) == "deleted"


@pytest.mark.parametrize("revs", ["3-c 2-b 1-a", "2-x 1-a", "1-x"])
async def test_a_tombstone_wins_with_or_without_an_ancestor(forked, revs):
    assert await status_of(forked, record(revs, {}, timestamp=1, deleted=True)) == "ok"
    assert (await forked.get("note"))["reason"] == "deleted"
    assert await forked.data("note", rev="2-b") == BASE | {"title": "B"}


async def test_a_record_as_read_can_be_pushed_elsewhere(server, db):
    await db.fork("note", BASE, BASE | {"title": "B"}, BASE | {"title": "C"})
    other = await server.create_database("other")
    assert await status_of(other, await db.record("note")) == "ok"
    assert (await other.get("note")).body == (await db.get("note")).body


async def test_one_refusal_leaves_the_other_records_alone(start_server):
    db = await (await start_server(max_document_bytes=100)).create_database("db")
    results = await push(
        db,
        record("1-a", {"text": "x" * 200}, doc_id="large"),
        record("1-a", {"_secret": 1}, doc_id="reserved"),
        record("1-a", [1], doc_id="array"),
        record("1-a", BASE),
    )
    assert [result["status"] == "ok" for result in results] == [False, False, False, True]
    assert results[0]["error"] == "document_too_large"
    assert await db.tops() == {"note": "1-a"}


@pytest.mark.parametrize(
    "bad",
    [
        7,
        {"revs": ["1-a"]},
        record("", BASE),
        record("one", BASE),
        record("1-a 2-b", BASE),
        record("2-b 1-a 1-a", BASE),
        record("1-a", BASE, timestamp=-1),
        record("1-a", BASE, doc_id="_local/x"),
        record("1-a", BASE, doc_id="_reserved"),
        record("2-b", BASE, graph=[{"rev": "2-b", "parents": ["2-b"]}]),
        record("2-b", BASE, graph=[{"rev": "1-a"}]),
    ],
)
async def test_a_malformed_record_refuses_the_request(db, bad):
    answer = await db.post("_push", {"records": [record("1-a", BASE, doc_id="good"), bad]})
    assert answer.status == 400
    assert "records[1]" in answer["reason"]
    assert await db.tops() == {}


async def test_records_leave_out_what_the_holding_has(server, db):
    other = await server.create_database("other")
    revs = [await db.write("note", BASE), await db.edit("note", n=1)]
    await push(other, *(await db.post("_records", {"docs": [{"id": "note"}]}))["records"])
    revs += [await db.edit("note", n=2), await db.edit("note", n=3)]

    have, absent = (await other.post("_holdings", {"ids": ["note", "absent"]}))["holdings"]
    assert (have["rev"], absent) == (revs[1], None)
    asks = [{"id": "note", "have": have}, {"id": "absent"}]
    found, absent = (await db.post("_records", {"docs": asks}))["records"]
    assert (found["revs"][:2], absent) == ([revs[3], revs[2]], None)
    assert revs[0] not in found["revs"]
    assert await status_of(other, found) == "ok"
    assert await other.history("note") == await db.history("note")


async def test_no_edit_may_stay_as_large_as_an_oversized_join(start_server):
    db = await (await start_server(max_document_bytes=300)).create_database("db")
    base = await db.write("doc", {})
    await db.write("doc", {"a": "x" * 200}, base)
    record = {"id": "doc", "revs": ["2-b", base], "data": {"b": "x" * 200}}
    (result,) = (await db.post("_push", {"records": [record]}))["results"]
    assert result["status"] == "merged"
    refused = await db.post("doc/_restore", {"rev": result["rev"]})
    assert refused.error == (413, "document_too_large")
    assert await db.top("doc") == result["rev"]
