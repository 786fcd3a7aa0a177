import asyncio

from sofadb.database import layout
from sofadb.storage.contract import prefix_range
from tests.http.client import eventually

VIEW = "_design/d/_view/v"
SLOW = "function (doc) { for (var i = 0; i < 20000; i++); emit(doc.n) }"


async def indexed(node):
    """How many rows the view has, without asking for an update."""
    return (await node.db.get(VIEW, update="false", limit=0))["total_rows"]


async def holds(node, count):
    return await indexed(node) == count


async def leases(store):
    return await store.scan(*prefix_range(layout.LEASES), 9)


async def test_a_commit_whose_answer_is_lost(start_nodes, relay, store):
    [node] = await start_nodes(relay.url)
    await node.create_database("db")
    await node.db.write("doc", {"list": []})
    append, key = [{"op": "add", "path": "/list/-", "value": 1}], {"Idempotency-Key": "once"}
    relay.lose_next_commit = True
    assert (await node.db.patch("doc", append, headers=key)).status == 503
    assert await node.db.data("doc") == {"list": [1]}
    assert (await node.db.patch("doc", append, headers=key)).status == 201
    assert await node.db.data("doc") == {"list": [1]}
    assert await node.db.update_seq() == 2


async def test_an_outage_gives_503_and_everything_goes_on_after_it(start_nodes, relay):
    [node] = await start_nodes(relay.url.replace("sofadb@", "sofadb:hunter2@"))
    for name in ("db", "source", "copy", "_replicator"):
        await node.put(name)
    job = {"source": "source", "target": "copy", "continuous": True}
    await node.database("_replicator").write("job", job)
    await node.db.fill(1500)
    await node.db.write("_design/d", {"views": {"v": {"map": SLOW}}})
    await eventually(lambda: indexed(node))

    relay.cut()
    for answer in (await node.db.get("doc-0"), await node.db.put("new", {})):
        assert answer.status == 503
        assert "hunter2" not in str(answer.body)
    await eventually(lambda: asyncio.sleep(0, "the index 'v' stopped" in node.process.log))
    relay.down = False

    await node.database("source").write("after", {})
    await eventually(lambda: node.database("copy").has("after"))
    await eventually(lambda: holds(node, 1500))
    await node.db.post("_purge", {"doc-0": [await node.db.top("doc-0")]})
    await eventually(lambda: holds(node, 1499))
    assert await asyncio.to_thread(node.process.stop) == 0
    assert "hunter2" not in node.process.banner + node.process.log


async def test_a_job_runs_on_one_server_and_moves(start_nodes, store_url, store):
    nodes = await start_nodes(store_url, store_url)
    for name in ("db", "copy", "_replicator"):
        await nodes[0].put(name)
    jobs = nodes[0].database("_replicator")
    await nodes[0].db.write("before", {})

    async def all_say(job, state, **info):
        rows = [(await node.get(f"_scheduler/docs/_replicator/{job}")).body for node in nodes]
        return all(row["state"] == state and info.items() <= row["info"].items() for row in rows)

    await jobs.write("job", {"source": "db", "target": "copy", "continuous": True})
    await jobs.write("broken", {"source": "absent", "target": "copy"})
    await eventually(lambda: all_say("job", "running", docs_written=1))
    await eventually(lambda: all_say("broken", "crashing"))
    [runner] = [
        node
        for node in nodes
        if "job" in [task["doc_id"] for task in (await node.get("_active_tasks")).body]
    ]
    runner.process.kill()
    nodes.remove(runner)
    await nodes[0].db.write("after", {})
    await eventually(lambda: nodes[0].database("copy").has("after"))


async def test_a_build_runs_on_one_server_and_moves(start_nodes, store_url, store):
    a, b = await start_nodes(store_url, store_url)
    await a.create_database("db")
    await a.db.fill(1500)
    await a.db.write("_design/d", {"views": {"v": {"map": SLOW}}})
    await eventually(lambda: indexed(a))
    a.process.kill()
    query = asyncio.create_task(b.db.get(VIEW, limit=0))
    await eventually(lambda: indexed(b))
    [(key, value)], counts = await leases(store), set()

    async def taken_over():
        count = await indexed(b)
        if await store.get(key) != value:
            return True
        counts.add(count)
        return False

    await eventually(taken_over)
    assert len(counts) == 1, "the index moved while the lease was another's"
    assert counts.pop() < (await query)["total_rows"] == 1500
