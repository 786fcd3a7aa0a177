"""Replications that run inside a server: `_replicate`, and documents in `_replicator`."""

import base64
import json

import pytest

from tests.http.client import agree, eventually
from tests.http.couch import leaf, push

PASSWORD = "hunter2"
BASIC = "Basic " + base64.b64encode(f"ann:{PASSWORD}".encode()).decode()


async def tasks(replica):
    return (await replica.server.get("_active_tasks")).body


async def idle(replica):
    return await tasks(replica) == []


async def reaches(replica, state):
    async def row():
        rows = (await replica.server.get("_scheduler/docs"))["docs"]
        return next((row for row in rows if row["state"] == state), None)

    return await eventually(row)


def jobs(replica):
    return replica.server.database("_replicator")


async def test_replicate_pushes_pulls_and_copies(a, b):
    await a.fill(3)
    answer = await a.server.post("_replicate", {"source": "db", "target": b.url})
    assert (answer.status, answer["ok"], answer["summary"]["ok"]) == (200, True, 3)
    assert answer["history"][0]["docs_written"] == 3

    pull = {"source": {"url": b.url}, "target": "copy", "create_target": True, "doc_ids": ["doc-1"]}
    assert (await a.server.post("_replicate", pull)).status == 200
    assert list(await a.server.database("copy").tops()) == ["doc-1"]
    assert await idle(a)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("spec", "status"),
    [
        ({"source": "absent", "target": "db"}, 404),
        ({"source": "db", "target": "absent"}, 404),
        ({"source": "db"}, 400),
        ({"source": "db", "target": "Bad Name", "create_target": True}, 400),
        ({"source": "db", "target": "ftp://127.0.0.1/db"}, 400),
        ({"source": "db", "target": "db", "selector": {"n": {"$no": 1}}}, 400),
        ({"source": "db", "target": "db", "selector": {}, "filter": "app/f"}, 400),
        ({"source": "db", "target": "db", "filter": "nameless"}, 400),
        ({"source": "db", "target": "db", "filter": "app/f", "query_params": {"since": 9}}, 400),
        ({"source": "db", "target": "db", "filter": "app/absent"}, 404),
        ({"source": "db", "target": "db", "doc_ids": "note"}, 400),
        ({"source": "db", "target": "db", "since_seq": "now"}, 400),
        ({"source": "db", "target": "db", "since_seq": "soon"}, 400),
        ({"source": "db", "target": "db", "winning_revs_only": True}, 400),
        ({"source": "db", "target": "db", "source_proxy": "http://127.0.0.1:1"}, 400),
    ],
)
async def test_replicate_refuses_what_cannot_work(a, spec, status, continuous):
    answer = await a.server.post("_replicate", spec | {"continuous": continuous})
    assert answer.status == status
    assert await idle(a)


async def test_a_run_from_the_middle_does_not_make_a_whole_one_skip(a, b):
    await a.fill(3)
    spec = {"source": "db", "target": b.url}
    late = await a.server.post("_replicate", spec | {"since_seq": 2})
    assert (list(await b.tops()), late["history"][0]["start_last_seq"]) == (["doc-2"], 2)
    assert "no_changes" not in (await a.server.post("_replicate", spec)).body
    assert await agree(a, b)
    assert (await a.server.post("_replicate", spec))["no_changes"] is True


@pytest.mark.parametrize("remote", [False, True])
async def test_only_winners_go_to_a_target_of_the_kind_asked_for(a, remote):
    await a.server.put("tree", kind="classic")
    tree, copy = a.server.database("tree"), a.server.database("copy")
    await push(tree, leaf("doc", "ab"), leaf("doc", "ac"), leaf("doc", "ade", _deleted=True))
    spec = {"source": "tree", "target": copy.url if remote else "copy", "create_target": True}
    spec["create_target_params"] = {"kind": "classic", "q": 2}
    for winners_only, leaves in [(True, {"2-c"}), (False, {"2-b", "2-c", "3-e"})]:
        await a.server.post("_replicate", spec | {"winning_revs_only": winners_only})
        [row] = (await copy.get("_changes", style="all_docs"))["results"]
        assert {each["rev"] for each in row["changes"]} == leaves


async def test_without_checkpoints_neither_end_is_marked(a, b):
    await a.fill(2)
    for _ in range(2):
        spec = {"source": "db", "target": b.url, "use_checkpoints": False}
        assert (await a.server.post("_replicate", spec))["history"][0]["missing_checked"] == 2
    assert await agree(a, b)
    assert [(await each.get("_local_docs"))["rows"] for each in (a, b)] == [[], []]


async def test_a_proxy_is_refused_in_a_new_job_and_fails_a_stored_one(a):
    job = {"source": "db", "target": "db", "target_proxy": "http://127.0.0.1:1"}
    assert "target_proxy" in (await jobs(a).put("new", job))["reason"]
    await push(jobs(a), leaf("old", "a", **job))
    assert "target_proxy" in (await reaches(a, "failed"))["info"]["error"]


async def test_a_job_with_only_masks_can_complete(a, b):
    target = b.url.replace("://", "://ann:*****@")
    await push(jobs(a), leaf("job", "a", source="db", target=target))
    await reaches(a, "completed")


async def test_the_scheduler_lists_by_state_and_by_page(a, b):
    await jobs(a).write("once", {"source": "db", "target": b.url})
    await jobs(a).write("sync", {"source": "db", "target": b.url, "continuous": True})
    await reaches(a, "completed")
    await reaches(a, "running")

    async def listed(route, **query):
        return [
            row["doc_id"] for row in (await a.server.get(f"_scheduler/{route}", **query))[route]
        ]

    assert (
        await listed("docs", states="failed,completed") == await listed("docs", limit=1) == ["once"]
    )
    assert await listed("docs", skip=1) == await listed("jobs") == ["sync"]
    assert (await a.server.get("_scheduler/docs", states="idle")).status == 400


async def test_a_header_that_cannot_be_sent_is_refused(a, b):
    target = {"url": b.url, "headers": {"X-Token": f"{PASSWORD}\n"}}
    answer = await a.server.post("_replicate", {"source": "db", "target": target})
    assert answer.status == 400
    assert PASSWORD not in answer["reason"]


@pytest.mark.parametrize("by_id", [False, True])
async def test_a_continuous_replicate_starts_once_is_shown_and_is_cancelled(a, b, by_id):
    spec = {"source": "db", "target": b.url, "continuous": True}
    first, second = [await a.server.post("_replicate", spec) for _ in range(2)]
    assert (first.status, first["_local_id"]) == (202, second["_local_id"])
    await a.write("note", {})
    await eventually(lambda: b.has("note"))
    (task,) = await tasks(a)
    assert (task["type"], task["target"], task["continuous"]) == ("replication", b.url, True)

    cancel = {"cancel": True} | ({"replication_id": first["_local_id"]} if by_id else spec)
    assert (await a.server.post("_replicate", cancel)).status == 200
    assert await idle(a)
    assert (await a.server.post("_replicate", cancel)).status == 404


async def test_a_one_shot_job_completes_and_is_not_run_again(a, b):
    await a.fill(3)
    await jobs(a).write("once", {"source": "db", "target": b.url})
    info = (await reaches(a, "completed"))["info"]
    assert (info["ok"], info["docs_written"], info["doc_write_failures"]) == (3, 3, 0)
    assert (await jobs(a).get("once"))["_replication_state"] == "completed"
    await a.restart()
    await jobs(a).write("zlast", {"source": "db", "target": b.url, "continuous": True})
    await reaches(a, "running")
    assert [task["doc_id"] for task in await tasks(a)] == ["zlast"]
    assert (await jobs(a).top("once")).startswith("2-")


async def test_a_continuous_job_resumes_after_a_restart_and_ends_with_its_document(a, b):
    rev = await jobs(a).write("sync", {"source": "db", "target": b.url, "continuous": True})
    await reaches(a, "running")
    await a.restart()
    await a.fill(3)
    await eventually(lambda: agree(a, b))
    assert [task["doc_id"] for task in await tasks(a)] == ["sync"]
    assert (await a.server.get("_scheduler/docs/_replicator/sync"))["state"] == "running"
    await jobs(a).remove("sync", rev)
    await eventually(lambda: idle(a))
    assert (await a.server.get("_scheduler/docs"))["docs"] == []


async def test_a_job_follows_its_document_and_its_database(a, b, c):
    await a.fill(1)
    await jobs(a).write("sync", {"source": "db", "target": b.url, "continuous": True})
    await jobs(a).edit("sync", target=c.url)
    await eventually(lambda: agree(a, c))
    assert [task["target"] for task in await tasks(a)] == [c.url]
    await jobs(a).delete()
    await eventually(lambda: idle(a))
    await jobs(a).write("again", {"source": "db", "target": b.url})
    await reaches(a, "completed")
    assert await agree(a, b)


async def test_a_job_waits_for_a_missing_target(a, b):
    await a.fill(1)
    await jobs(a).write("wait", {"source": "db", "target": f"{b.server.url}/later"})
    assert "does not exist" in (await reaches(a, "crashing"))["info"]["error"]
    later = await b.server.create_database("later")
    await reaches(a, "completed")
    assert await agree(a, later)


async def test_a_job_that_cannot_work_says_so(a):
    assert (await jobs(a).put("job", {"source": "db"})).status == 400
    await jobs(a).write("job", {"source": "db", "target": "ftp://127.0.0.1/db"})
    assert "a URL must look like" in (await reaches(a, "failed"))["info"]["error"]


@pytest.mark.parametrize("place", ["url", "auth", "headers"])
async def test_a_password_is_used_but_never_shown(a, b, start_proxy, caplog, place):
    async def guard(seen):
        return None if seen.authorization == BASIC else 401

    proxy = await start_proxy(b, guard)
    target = {
        "url": proxy.url_with(f"ann:{PASSWORD}"),
        "auth": {"url": proxy.url, "auth": {"basic": {"username": "ann", "password": PASSWORD}}},
        "headers": {"url": proxy.url, "headers": {"Authorization": BASIC}},
    }[place]
    await jobs(a).write("sync", {"source": "db", "target": target, "continuous": True})
    read = (await jobs(a).get("sync")).body
    assert "*****" in json.dumps(read)
    await jobs(a).write("sync", read | {"note": "written back with the mask"})
    await a.restart()
    await a.write("note", {})
    await eventually(lambda: b.has("note"))

    answers = [
        await jobs(a).get("sync/_history", diff=True),
        await jobs(a).get("_changes", include_docs=True),
        await jobs(a).post("_records", {"docs": [{"id": "sync"}]}),
        await a.server.get("_active_tasks"),
        await a.server.get("_scheduler/docs"),
    ]
    assert {answer.status for answer in answers} == {200}
    shown = json.dumps([answer.body for answer in answers]) + caplog.text
    assert PASSWORD not in shown
    assert BASIC not in shown
