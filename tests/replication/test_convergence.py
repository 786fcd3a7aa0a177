"""What replicas end up with when their edits meet."""

import pytest

from sofadb import Summary
from tests.replication.replicas import push, settle

BASE = {"title": "Plan", "owner": "Ann"}


async def share(first, *others, policy=None):
    if policy:
        await first.write("_design/merge", policy)
    rev = await first.write("note", BASE)
    for other in others:
        await push(first, other)
    return rev


async def test_edits_of_different_keys_merge_and_the_source_is_not_written(a, b):
    await share(a, b)
    mine = await a.edit("note", title="A")
    await b.edit("note", owner=None)
    assert await push(a, b) == Summary(merged=1)
    assert await a.top("note") == mine
    assert await push(b, a) == Summary(ok=1)
    assert await a.data("note") == {"title": "A"}
    assert await a.top("note") == await b.top("note")


async def test_documents_created_apart_merge_against_nothing(a, b):
    await b.set_clock(1)
    await a.write("note", {"title": "A", "a": 1})
    await b.write("note", {"title": "B", "b": 2})
    assert await push(a, b) == Summary(merged=1, conflicts=1)
    await settle(a, b)
    assert await a.data("note") == {"title": "B", "a": 1, "b": 2}
    assert (await a.reasons("note"), await a.losers("note")) == ({"both_added"}, ["A"])


@pytest.mark.parametrize("delete_is_later", [False, True])
@pytest.mark.parametrize("delete_is_pushed", [False, True])
async def test_a_delete_beats_an_edit(a, b, delete_is_pushed, delete_is_later):
    rev = await share(a, b)
    await (a if delete_is_later else b).set_clock(5)
    tombstone, edit = await a.remove("note", rev), await b.edit("note", title="B")
    if delete_is_pushed:
        assert await push(a, b) == Summary(ok=1)
    else:
        assert await push(b, a) == Summary(deleted=1)
    await settle(a, b)
    assert await b.tops() == {"note": tombstone}
    assert (await b.data("note", rev=edit))["title"] == "B"


@pytest.mark.parametrize("history", ["full", "top"])
async def test_the_target_follows_create_delete_create_delete(a, b, history):
    for life in range(2):
        rev = await a.write("note", {f"life{life}": True})
        assert await push(a, b, history=history) == Summary(ok=1)
        assert await b.data("note") == {f"life{life}": True}
        await a.remove("note", rev)
        assert await push(a, b, history=history) == Summary(ok=1)
        assert (await b.get("note"))["reason"] == "deleted"


@pytest.mark.parametrize("fresh_pushes", [False, True])
async def test_a_fresh_document_survives_a_recreated_one(a, b, fresh_pushes):
    await a.remove("note", await a.write("note", {"gone": True}))
    await a.write("note", {"recreated": True})
    await b.write("note", {"fresh": 1})
    assert await push(*((b, a) if fresh_pushes else (a, b))) == Summary(merged=1)
    await b.edit("note", fresh=2, later=True)
    await a.edit("note", meanwhile=True)
    await settle(a, b)
    assert await a.data("note") == {"recreated": True, "fresh": 2, "later": True, "meanwhile": True}
    assert await a.entries("note") == []


async def test_a_resolved_conflict_stays_resolved(a, b, c):
    await share(a, b, c)
    await a.edit("note", title="A")
    await b.edit("note", title="B")
    await settle(a, b, c)
    ((loser, _),) = await c.entries("note")

    resolution = {"rev": await c.top("note"), "resolve": [loser], "data": BASE | {"title": "AB"}}
    assert (await c.post("note/_resolve", resolution)).status == 201
    await a.edit("note", a=1)
    await b.edit("note", b=2)
    assert await a.entries("note")
    await settle(a, b, c)
    assert await a.data("note") == BASE | {"title": "AB", "a": 1, "b": 2}
    assert [(await each.get("_conflicts"))["rows"] for each in (a, b, c)] == [[], [], []]


@pytest.mark.parametrize("history", ["full", "top"])
async def test_many_edits_past_the_kept_history_are_no_conflict(a, b, history):
    await share(a, b)
    for count in range(50):
        await a.edit("note", count=count)
    await a.cut_history(3)
    assert len(await a.history("note")) == 3
    newest = await a.top("note")
    await push(b, a, history=history)
    assert await push(a, b, history=history) == Summary(ok=1)
    assert [await a.top("note"), await b.top("note")] == [newest, newest]
    assert await b.entries("note") == []


async def test_concurrent_edits_past_the_kept_history_are_not_guessed_at(a, b):
    await share(a, b)
    await b.set_clock(1)
    for replica, key in [(a, "a"), (b, "b")]:
        for count in range(5):
            await replica.edit("note", **{key: count})
        await replica.cut_history(3)
    assert await push(a, b) == Summary(merged=1, conflicts=1)
    await settle(a, b)
    assert await a.data("note") == BASE | {"b": 4}
    assert await a.reasons("note") == {"no_base"}
    assert (await a.get("note/_conflicts"))["conflicts"][0]["doc"] == BASE | {"a": 4}


@pytest.mark.parametrize("history", ["full", "top"])
async def test_a_base_that_only_the_source_has_is_used(a, b, history):
    await share(a, b)
    await a.edit("note", a=1)
    for count in range(5):
        await b.edit("note", b=count)
    await b.cut_history(3)
    assert await push(a, b, history=history) == Summary(merged=1)
    assert await b.data("note") == BASE | {"a": 1, "b": 4}


@pytest.mark.parametrize(
    ("policy", "reason"),
    [({"mode": "off"}, "merge_off"), ({"on_conflict": "reject"}, "both_changed")],
)
async def test_three_replicas_settle_under_a_policy_that_refuses(a, b, c, policy, reason):
    await share(a, b, c, policy=policy)
    for minutes, (replica, title) in enumerate([(a, "A"), (b, "B"), (c, "C")]):
        await replica.set_clock(minutes)
        await replica.edit("note", title=title)
    await settle(a, b, c)
    assert (await a.data("note"))["title"] == "C"
    assert (await a.reasons("note"), sorted(await a.losers("note"))) == ({reason}, ["A", "B"])


async def test_the_policy_is_sent_first(a, b):
    await share(a, b)
    await b.edit("note", owner="Bo")
    await a.edit("note", title="A")
    await a.fill(600)
    await a.write("_design/merge", {"mode": "off"})
    assert await push(a, b) == Summary(ok=601, merged=1, conflicts=1)
    assert await b.reasons("note") == {"merge_off"}


RANKED = {"priority": ["n1", "n2", "n3"]}


async def test_an_edit_that_follows_a_higher_node_by_way_of_a_third_is_no_conflict(a, b, c):
    await share(a, b, c, policy=RANKED)
    await a.edit("note", title="n1")
    await push(a, b)
    await push(b, c)
    await c.edit("note", title="n3")
    assert await push(c, a) == Summary(ok=1)
    await settle(a, b, c)
    assert ((await a.data("note"))["title"], await a.entries("note")) == ("n3", [])


@pytest.mark.parametrize("fast", [0, 1])
@pytest.mark.parametrize(("nodes", "winner"), [(("n1", "n2"), "n1"), (("n3", "n2"), "n2")])
async def test_the_higher_node_wins_a_clash_whatever_the_clocks(a, b, c, nodes, winner, fast):
    replicas = {"n1": a, "n2": b, "n3": c}
    await share(a, b, c, policy=RANKED)
    await replicas[nodes[fast]].set_clock(20)
    for node in nodes:
        await replicas[node].edit("note", title=node)
    await settle(a, b, c)
    assert (await c.data("note"))["title"] == winner
    assert await c.losers("note") == [node for node in nodes if node != winner]


async def test_a_fast_clock_cannot_hide_a_later_edit(a, b, c):
    await a.set_clock(20)
    await share(a, b, c)
    await a.edit("note", title="fast")
    await push(a, b)
    await b.edit("note", title="later")
    await c.edit("note", owner="Cy")
    await push(a, c)
    await settle(a, b, c)
    assert await a.data("note") == {"title": "later", "owner": "Cy"}
    assert await a.entries("note") == []


async def test_a_client_can_write_against_a_revision_from_another_replica(a, b):
    rev = await a.write("note", BASE)
    await a.edit("note", title="A")
    await push(a, b)
    assert (await b.put("note", BASE | {"owner": "Bo"}, rev=rev)).outcome == (201, "merged")
    assert await push(b, a) == Summary(ok=1)
    assert await a.data("note") == {"title": "A", "owner": "Bo"}


async def test_the_replicator_merges_again_if_the_target_moves(a, b, start_proxy):
    async def edit_before_the_second_push(seen):
        if seen.route == "_push" and len(proxy.requests("_push")) == 2:
            await b.edit("note", moved=True)

    proxy = await start_proxy(b, edit_before_the_second_push)
    await b.write("_design/merge", {"on_conflict": "reject"})
    await a.write("note", {"title": "A"})
    await b.write("note", {"title": "B"})
    assert await push(a, proxy) == Summary(merged=1, conflicts=1)
    assert await b.data("note") == {"title": "B", "moved": True}
    assert await b.losers("note") == ["A"]
