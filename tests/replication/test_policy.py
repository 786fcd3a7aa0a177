"""The policy between replicas: in the merges of a push, and in the replicator's own."""

import pytest

from tests.policies import CASH_OR_CARD, ENDLESS, JOIN, POLICY, scripts
from tests.replication.replicas import push, settle

FOO, GOO = {"v": "foo"}, {"v": "goo"}


@pytest.fixture(params=["merged by the target", "merged by the replicator"])
def diverge(request):
    """Two edits of `doc`. Created apart, they are refused, and left to the replicator."""

    async def edit(a, b, older, newer):
        base = None
        if request.param == "merged by the target":
            base = await a.write("doc", {})
            await push(a, b)
        await b.set_clock(minutes_fast=0.5)
        await a.write("doc", older, base)
        await b.write("doc", newer, base)

    return edit


async def outcome(a, b):
    await settle(a, b)
    assert await a.data("doc") == await b.data("doc")
    assert await a.entries("doc") == await b.entries("doc")
    return await a.data("doc"), await a.reasons("doc")


@pytest.mark.parametrize(
    ("policy", "older", "newer", "merged", "reasons"),
    [
        (scripts(passes="return None", joins=JOIN), FOO, GOO, {"v": "foo + goo"}, set()),
        (scripts(raises="1 / 0"), {"x": 1}, GOO, GOO, {"script_failed"}),
        (scripts(no_object="return 1"), {"x": 1}, GOO, GOO, {"script_failed"}),
        (scripts(bomb="return {'v': 'x' * 10**10}"), {"x": 1}, GOO, GOO, {"script_failed"}),
        ({"schema": CASH_OR_CARD}, {"cash": 1}, {"card": 1}, {"card": 1}, {"invalid"}),
        ({"mode": "off"}, {"x": 1}, GOO, GOO, {"merge_off"}),
        ({"rules": {"/n": "counter"}}, {"n": 2}, {"n": 2}, {"n": 4}, set()),
        ({"priority": ["n1"]}, FOO, GOO, FOO, {"both_added"}),
        ({"on_conflict": "reject"}, FOO, GOO, GOO, {"both_added"}),
    ],
)
async def test_the_policy_decides(a, b, diverge, policy, older, newer, merged, reasons):
    await diverge(a, b, older, newer)
    # Written last and on one side, so it counts only if the replicator sends it first.
    await a.write(POLICY, policy)
    await push(a, b)
    assert await b.data("doc") == merged
    assert await outcome(a, b) == (merged, reasons)


async def test_an_endless_script_does_not_hold_up_other_documents(a, start_replica):
    b = await start_replica("n2", script_seconds=0.1)
    await a.write(POLICY, scripts(spins=ENDLESS))
    await a.write("doc", {})
    await push(a, b)
    await a.edit("doc", x=1)
    await b.edit("doc", y=1)
    await a.fill(5)
    assert not (await push(a, b)).failures
    assert await b.has("doc-4")
    assert (await outcome(a, b))[1] == {"script_failed"}


async def merge_apart(a, b):
    """Each replica merges the same two edits before it hears what the other made of them."""
    base = await a.write("doc", {"v": ""})
    await b.post("_push", {"records": [await a.record("doc")]})
    await a.write("doc", FOO, base)
    await b.set_clock(minutes_fast=0.5)
    await b.write("doc", GOO, base)
    for side, record in [(a, await b.record("doc")), (b, await a.record("doc"))]:
        assert (await side.post("_push", {"records": [record]}))["results"][0]["status"] == "merged"
    return [await a.data("doc"), await b.data("doc")]


async def test_replicas_whose_scripts_differ_agree_and_fall_silent(a, b):
    await a.write(POLICY, scripts(joins=JOIN))
    await b.write(POLICY, scripts(keeps="return older"))
    results = await merge_apart(a, b)
    assert results == [{"v": "foo + goo"}, FOO]
    assert (await outcome(a, b))[0] in results


async def test_replicas_agree_although_a_script_times_out_on_one(start_replica):
    a = await start_replica("n1", script_seconds=60)
    b = await start_replica("n2", script_seconds=0.02)
    await a.write(POLICY, scripts(slow=f"for _ in range(5_000_000):\n    pass\n{JOIN}"))
    await push(a, b)
    assert await merge_apart(a, b) == [{"v": "foo + goo"}, GOO]
    assert await outcome(a, b) in [({"v": "foo + goo"}, set()), (GOO, {"script_failed"})]


async def test_a_policy_made_invalid_by_replication_stops_nothing(a, b, diverge, caplog):
    base = await a.write(POLICY, {"schema": {"$defs": {"x": {}}}})
    await push(a, b)
    await a.write(POLICY, {"schema": {"$defs": {}}}, base)
    await b.write(POLICY, {"schema": {"$defs": {"x": {}}, "$ref": "#/$defs/x"}}, base)
    await settle(a, b)
    for side in (a, b):
        assert "schema" in (await side.get())["policy_error"]
    assert "keeps both sides of every merge" in caplog.text

    await diverge(a, b, {"x": 1}, GOO)
    assert await outcome(a, b) == (GOO, {"merge_off"})
    await a.restart()
    await a.fork("local", {}, {"x": 1}, GOO)
    assert (await a.data("local"), await a.reasons("local")) == (GOO, {"merge_off"})

    await a.write(POLICY, {}, await a.top(POLICY))
    await settle(a, b)
    assert (await b.get())["policy_error"] is None
    await b.fork("mended", {}, {"x": 1}, GOO)
    assert await b.data("mended") == {"x": 1} | GOO


async def test_a_document_that_breaks_the_targets_schema_fails_alone(a, b):
    await b.write(POLICY, {"schema": CASH_OR_CARD})
    await a.write("bad", {"cash": 1, "card": 1})
    await a.write("good", {"cash": 1})
    assert len((await push(a, b)).failures) == 1
    assert (await b.has("bad"), await b.has("good")) == (False, True)
