import asyncio

import msgspec
import pytest

from sofadb import jsontext
from sofadb.database.caller import OWNER, Caller
from sofadb.database.layout import Retention
from sofadb.database.upkeep.pruning import prune
from sofadb.errors import TooLarge
from sofadb.history.graph import ancestry
from sofadb.history.merger import Merger
from sofadb.history.write import Edit
from sofadb.scope.scope import Scope
from sofadb.service import exchange
from tests.edits import write


async def top_of(database):
    return (await database.contents.history("doc")).top


async def write_line(database, *deletions):
    for deleted in deletions:
        top = await top_of(database)
        await write(database, "doc", Edit(top and top.id, b"{}", deleted))


async def push(database, record, caller):
    (result,) = await exchange.push(Scope(database), [msgspec.Raw(jsontext.encode(record))], caller)
    return result.status


async def record_of(database):
    return (await exchange.records(Scope(database), [exchange.Ask("doc")], "full"))[0]


@pytest.mark.parametrize(
    ("shared", "own"),
    [([False, True, False], [False, True]), ([False, True], [False, False])],
    ids=["delete", "re-creation"],
)
async def test_a_member_with_pruned_history_keeps_its_life(catalog, database, shared, own):
    await catalog.create("device")
    device = await catalog.get("device")
    await write_line(database, *shared)
    await push(device, await record_of(database), OWNER)
    await write_line(device, *own)
    await prune(device, Retention(max_revisions=1))

    assert await push(database, await record_of(device), Caller("member")) == "ok"
    assert (await top_of(database)).id == (await top_of(device)).id


async def test_a_members_life_is_one_that_it_could_have_reached(database):
    graph = [{"rev": "5-e", "parents": ["4-d"], "life": 2**61}]
    await push(database, {"id": "doc", "revs": ["5-e"], "graph": graph}, Caller("member"))
    assert (await top_of(database)).life == 2


async def test_a_bare_list_with_wide_generations_stays_small_and_whole(database):
    revs = ["4-top", *(f"{n}-{each}" for n in (3, 2) for each in range(200)), "1-root"]
    assert await push(database, {"id": "doc", "revs": revs}, OWNER) == "ok"
    history = await database.contents.history("doc")
    reached = [revision async for revision in ancestry(history, history.top)]
    assert {revision.id for revision in reached} == set(revs)
    assert sum(len(revision.parents) for revision in reached) < 20 * len(revs)


async def test_a_wide_fold_lets_other_work_run(database, monkeypatch):
    await write_line(database, False, False)
    (base,) = (await top_of(database)).parents
    heads = [{"rev": f"2-{n}", "parents": [base], "data": {f"k{n}": n}} for n in range(40)]
    join = {"rev": "3-j", "parents": [head["rev"] for head in heads], "join": True}
    merge, waiting, runs = Merger.merge, [], []

    def other_work():
        runs.append(len(waiting))
        waiting.clear()

    def watched_merge(*arguments):
        waiting.append(asyncio.get_running_loop().call_soon(other_work))
        return merge(*arguments)

    monkeypatch.setattr(Merger, "merge", watched_merge)
    record = {"id": "doc", "revs": ["3-j"], "graph": [join, *heads]}
    assert await push(database, record, OWNER) == "merged"
    assert (await top_of(database)).data == {f"k{n}": n for n in range(40)}
    assert max(runs) < 10, "so many merges ran while other work waited"


async def test_a_push_holds_a_bounded_number_of_revisions(database):
    many = [f"{n}-a" for n in range(100_001, 0, -1)]
    for record in ({"revs": many}, {"revs": many[:1], "graph": [{"rev": rev} for rev in many]}):
        with pytest.raises(TooLarge, match="100000 revisions"):
            await push(database, {"id": "doc", **record}, OWNER)


async def test_a_members_join_costs_no_more_to_decode_than_a_document(database):
    heads = [{"rev": f"1-{name}", "data": {}} for name in "ab"]
    join = {"rev": "2-j", "parents": ["1-a", "1-b"], "join": True}
    record = {
        "id": "doc",
        "revs": ["2-j"],
        "graph": [join, *heads],
        "data": {"a": [[]] * 4_000_000},
    }
    with pytest.raises(TooLarge):
        await push(database, record, Caller("member"))
