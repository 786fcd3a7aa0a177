"""Who may write a shared document, and what merges make of its names."""

import pytest

from tests.http.couch import leaf, push
from tests.scope.team import POLICY, SHARING, feed


async def refused(member, *leaves):
    answer = await member.post("_bulk_docs", {"new_edits": False, "docs": leaves})
    return [row["error"] for row in answer.body]


async def test_a_new_document_must_name_its_author_as_a_writer(team):
    for fields in ({}, {"owner": "bob"}, {"readers": "ann"}):
        assert (await team.ann.put("doc", fields)).error == (403, "forbidden")
        assert await refused(team.ann, leaf("doc", "r", **fields)) == ["forbidden"]
    await team.ann.write("doc", {"editors": ["role:member"]})


async def test_the_top_decides_whatever_a_write_names(team):
    names = {"owner": "ann", "editors": ["bob"]}
    await push(team.ann, leaf("doc", "r", **names))
    await team.ann.edit("doc", editors=[], secret=1)
    for rev in ("1-r", None):
        answer = await team.bob.put("doc", names | ({"_rev": rev} if rev else {}))
        assert (answer.status, answer.body.keys()) == (403, {"error", "reason"})
    assert await refused(team.bob, leaf("doc", "rb", **names)) == ["forbidden"]
    assert await refused(team.bob, leaf("doc", "rd", _deleted=True)) == ["forbidden"]
    assert len(await team.ann.history("doc")) == 2


@pytest.mark.parametrize("policy", [{}, {"rules": {"/editors": "atomic"}}, {"mode": "off"}])
async def test_a_merge_gives_back_no_right(team, policy):
    await team.root.edit(POLICY, **policy)
    await push(team.ann, leaf("doc", "r", owner="ann", editors=["bob", "cat"]))
    await team.ann.edit("doc", editors=["cat"])
    await push(team.cat, leaf("doc", "rc", owner="ann", editors=["dan", "bob", "cat"]))
    assert await team.ann.data("doc") == {"owner": "ann", "editors": ["dan", "cat"]}
    assert await team.ann.entries("doc") == []


async def test_nor_does_a_device_that_resolves_for_its_own_branch(team):
    names = {"owner": "ann", "editors": ["bob", "cat"]}
    await push(team.ann, leaf("doc", "r", **names))
    await push(team.ann, leaf("doc", "ra", owner="ann", editors=["cat"], x=1))
    await push(team.cat, leaf("doc", "rc", x=2, **names), leaf("doc", "rad", _deleted=True))
    assert await team.ann.data("doc") == {"owner": "ann", "editors": ["cat"], "x": 2}


async def test_nobody_can_lay_claim_to_an_id(team):
    await push(team.bob, leaf("doc", "b", owner="bob", editors=["ann"]))
    assert await refused(team.ann, leaf("doc", "a", owner="ann", secret=1)) == ["forbidden"]
    await push(team.ann, leaf("mine", "a", owner="ann", p=1))
    await push(team.ann, leaf("mine", "b", owner="ann", readers="cat", q=1))
    assert await team.ann.data("mine") == {"owner": "ann", "p": 1, "q": 1}


async def test_a_tombstone_keeps_its_audience(team):
    await team.ann.remove("doc", await team.ann.write("doc", {"owner": "ann", "readers": "bob"}))
    assert [(await feed(each))[0] for each in (team.bob, team.cat)] == [["-doc"], []]
    assert (await team.bob.put("doc", {"owner": "bob"})).status == 403
    await team.ann.write("doc", {"owner": "ann"})


async def test_who_hands_a_document_over_gets_a_marker_on_their_own_revision(team):
    await push(team.ann, leaf("doc", "r", owner="ann"))
    await push(team.ann, leaf("doc", "ra", owner="bob"))
    row = (await team.ann.get("_changes"))["results"][-1]
    assert row["changes"] == [{"rev": "3-a50fadead"}]


@pytest.mark.parametrize("value", [5, ["bob", 5], {"bob": True}, [["bob"]], "", ["bob", "role:"]])
async def test_a_malformed_field_is_refused_or_if_pushed_grants_nothing(team, value):
    answer = await team.ann.put("doc", {"owner": "ann", "readers": value})
    assert (answer.status, answer["reason"][:8]) == (400, "/readers")
    await push(team.ann, leaf("doc", "r", owner="ann", readers=value))
    assert [await each.has("doc") for each in (team.ann, team.bob)] == [True, False]


async def test_only_a_writers_revs_diff_leaves_anything_behind(team):
    await team.ann.write("doc", {"owner": "ann", "readers": "bob"})
    store = team.server.catalog.store
    before = await store.scan(b"", b"\xff", 500)
    for member in (team.bob, team.cat):
        await member.post("_revs_diff", dict.fromkeys(("doc", "new"), ("2-a", "2-b")))
        await refused(member, leaf("new", "ra", _deleted=True), leaf("new", "rb"))
    assert await store.scan(b"", b"\xff", 500) == before


async def test_only_false_ends_the_sharing(team):
    await team.ann.write("doc", {"owner": "ann"})
    rev = await team.root.top(POLICY)
    assert (await team.root.delete(POLICY, rev=rev)).status == 403
    assert (await team.root.put(POLICY, {}, rev=rev)).status == 403
    line = [rev[2:]]
    for fields in ({}, {"sharing": {"writers": "/x"}}, {"sharing": True}, {"_deleted": True}):
        await push(team.root, leaf(POLICY, line := [*line, f"r{len(line)}"], **fields))
        assert ((await team.root.get())["sharing"], await team.bob.has("doc")) == (SHARING, False)
    await team.root.write(POLICY, {"sharing": False})
    assert await team.bob.has("doc")
