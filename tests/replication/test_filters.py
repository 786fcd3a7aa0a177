"""Replicating only the documents that a selector or a filter function chooses."""

import asyncio
import hashlib
import json
import sys

import pytest

import sofadb
from sofadb.merge.values import canonical
from sofadb.replication import replicator
from tests.http import couch
from tests.http.client import eventually
from tests.replication.replicas import following, push

OVER = "function (doc, req) { return doc.n > Number(req.query.n) }"
CHOICES = {
    "selector": lambda n: {"selector": {"n": {"$gt": n}}},
    "function": lambda n: {"filter": "app/over", "query_params": {"n": n}},
}


@pytest.fixture(params=["local", "remote"])
def run(request, a, b):
    """A replication from `a` to `b`, in the server of one or the other."""

    async def replicate(**choice) -> dict:
        server, source = (a.server, "db") if request.param == "local" else (b.server, a.url)
        answer = await server.post("_replicate", {"source": source, "target": b.url, **choice})
        assert answer.status == 200, answer
        return answer["summary"]

    return replicate


@pytest.mark.parametrize("over", CHOICES.values(), ids=CHOICES)
async def test_each_filter_has_its_own_checkpoint(a, b, run, over, monkeypatch):
    monkeypatch.setattr(replicator, "_PAGE", 2)
    await a.write("_design/app", {"filters": {"over": OVER}})
    await a.write("_design/merge", {})
    await a.fill(10)
    await run(**over(6))
    assert set(await b.tops()) == {"doc-7", "doc-8", "doc-9"}
    assert (await run(**over(4)))["ok"] == 2
    assert (await run())["ok"] == 7


@pytest.mark.parametrize("over", CHOICES.values(), ids=CHOICES)
async def test_a_refused_document_is_retried_only_while_it_passes(a, b, run, over):
    await a.write("_design/app", {"filters": {"over": OVER}})
    await a.fill(3)
    rule = await b.write("_design/no", {"validate_doc_update": "() => { throw {forbidden: 'no'} }"})
    assert (await run(**over(0)))["failed"] == 2
    await b.remove("_design/no", rule)
    await a.edit("doc-2", n=0)
    assert (await run(**over(0)))["failed"] == 0
    assert set(await b.tops()) == {"_design/no", "doc-1"}


@pytest.mark.parametrize("over", CHOICES.values(), ids=CHOICES)
@pytest.mark.parametrize("remote", [False, True])
async def test_between_classic_databases_each_leaf_is_judged(a, over, remote):
    await a.server.put("tree", kind="classic")
    tree = a.server.database("tree")
    await tree.write("_design/app", {"filters": {"over": OVER}})
    forks = {"winner": (0, 1), "loser": (1, 0), "losers": (1, 1, 0)}
    for doc_id, values in forks.items():
        leaves = (couch.leaf(doc_id, rev, n=n) for rev, n in zip("abc", values, strict=False))
        await couch.push(tree, *leaves)

    async def copied(target: str, **options) -> dict:
        await a.server.put(target, kind="classic")
        job = {"source": tree.url if remote else "tree", "target": target, **over(0), **options}
        assert (await a.server.post("_replicate", job)).status == 200
        rows = (await a.server.get(f"{target}/_changes", style="all_docs"))["results"]
        return {row["id"]: {each["rev"] for each in row["changes"]} for row in rows}

    assert await copied("all") == {"winner": {"1-b"}, "loser": {"1-a"}, "losers": {"1-a", "1-b"}}
    assert await copied("winners", winning_revs_only=True) == {"winner": {"1-b"}}


async def test_a_selector_means_at_a_remote_classic_source_what_it_means_there(a, b):
    await a.server.put("tree", kind="classic")
    tree = a.server.database("tree")
    await couch.push(tree, couch.leaf("object", "a", x={}), couch.leaf("number", "a", x=1))
    await push(tree, b, selector={"x.y": {"$exists": False}})
    assert set(await b.tops()) == {"object"}


async def test_a_changed_function_starts_over(a, run):
    await a.write("_design/app", {"filters": {"some": "doc => doc.n === 1"}})
    await a.fill(3)
    assert (await run(filter="app/some"))["ok"] == 1
    await a.edit("_design/app", filters={"some": "doc => doc.n >= 0"})
    assert (await run(filter="app/some"))["ok"] == 2


async def test_a_policy_that_passes_is_sent(a, b):
    await a.write("_design/merge", {})
    await push(a, b, selector={"n": {"$exists": False}})
    assert await b.has("_design/merge")


async def test_an_unfiltered_checkpoint_keeps_its_name(a, b):
    await a.fill(1)
    await push(a, b)
    ends = [f"{(await each.server.get())['uuid']}/db" for each in (a, b)]
    name = hashlib.sha256(canonical([*ends, "full", None])).hexdigest()[:32]
    assert await b.has(f"_local/{name}-received")


async def test_continuous_ones_and_lasting_jobs(a, b, c):
    job = {"source": "db", "target": c.url, "continuous": True, "selector": {"n": 1}}
    assert (await a.server.put("_replicator/job", job)).status == 201
    async with following(a, b, selector={"n": 2}):
        await a.fill(3)
        await eventually(b.tops)
        await eventually(c.tops)
    assert (set(await b.tops()), set(await c.tops())) == ({"doc-2"}, {"doc-1"})


@pytest.mark.parametrize(
    "selector", ["n", {"n": {"$no": 1}}, {"n": object()}], ids=["text", "operator", "object"]
)
async def test_a_bad_selector_is_refused(selector):
    with pytest.raises(sofadb.SofaError) as refusal:
        await sofadb.replicate("a", "b", selector=selector)
    assert "URL" not in refusal.value.reason


@pytest.mark.parametrize(
    ("text", "code", "ids"), [(json.dumps({"n": 1}), 0, ["doc-1"]), ("null", 2, [])]
)
async def test_the_command(a, b, text, code, ids):
    await a.fill(3)
    command = [sys.executable, "-m", "sofadb", "replicate", a.url, b.url, "--selector", text]
    process = await asyncio.create_subprocess_exec(*command)
    assert (await process.wait(), list(await b.tops())) == (code, ids)
