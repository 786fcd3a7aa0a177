"""However a job arrives and however it is spelled, its password is used but never shown."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sofadb.wire.masking import masked_value
from tests.http.client import eventually
from tests.http.couch import leaf, push, raw
from tests.replication import replicas
from tests.replication.test_jobs import BASIC, PASSWORD, jobs, reaches

# Nothing is sent to it: these jobs are malformed, or marked as completed.
PLACE = "127.0.0.1:1/db"
URL = f"http://ann:{PASSWORD}@{PLACE}"
DONE = {"source": "db", "target": "db", "_replication_state": "completed"}
SPELLINGS = [
    *(
        {"target": f"{start}{PASSWORD}{rest}@{PLACE}"}
        for start, rest in [
            ("http://ann:", ""),
            ("ann:", ""),
            ("ann:", ":more"),
            ("ann:/", ":more"),
            ("//ann:", ""),
            (" HTTPS://ann:", ""),
            ("couch+tls://ann:", ""),
            ("http:/ann:", ""),
            ("http//ann:", ""),
            ("http://:", ""),
            ("http://", ""),
            ("", ""),
            ("http://ann@home.test:", ""),
            ("http://ann:a/b?c#d@", "\n"),
        ]
    ),
    {"target": f"http://{PLACE}?key={PASSWORD}"},
    {"target": {"url": f"ann:{PASSWORD}@{PLACE}"}},
    {"target": {"url": "db", "auth": {"basic": {"username": "ann", "password": PASSWORD}}}},
    {"target": {"url": "db", "auth": {"iam": {"key": PASSWORD}}}},
    {"target": {"url": "db", "headers": {"Authorization": BASIC, "Username": PASSWORD}}},
    {"target": {"url": "db", "password": PASSWORD}},
    {"proxy": URL, "source_proxy": f"ann:{PASSWORD}@{PLACE}", "target_proxy": URL},
    {"Source": URL, "note": f"it was {URL} once", "_replication_state_reason": f"no {URL}"},
]
MALFORMED = [
    {"source": URL},
    {"source": [f"ann:{PASSWORD}@{PLACE}"], "target": 1},
    {"source": "db", "target": {"uri": URL, "auth": PASSWORD, "headers": [["Cookie", PASSWORD]]}},
    {"source": "db", "target": URL, "continuous": "yes"},
]


async def assert_hidden(replica, caplog, *answers):
    """Everything that shows jobs, with the backup, which holds every row but the secrets."""
    server, shown = replica.server, [caplog.text, *(repr(each) for each in answers)]
    paths = ["_scheduler/docs", "_active_tasks", "_metrics", "_backup"]
    paths += ["_replicator/_changes?include_docs=true"]
    for doc_id in await jobs(replica).tops():
        paths += [f"_replicator/{doc_id}/{part}" for part in ("_history?diff=true", "_record")]
    for path in paths:
        answer = await raw(server, path)
        assert answer.status == 200, path
        shown.append(repr(answer.body))
    assert "*****" in "".join(shown)
    assert [text for text in shown if PASSWORD in text or BASIC in text] == []


@pytest.fixture
async def guarded(b, start_proxy):
    """The database of `b`, behind a password."""

    async def guard(seen):
        return None if seen.authorization == BASIC else 401

    return await start_proxy(b, guard)


def job_for(guarded, password=PASSWORD, **fields):
    target = guarded.url_with(f"ann:{password}")
    return {"source": "db", "target": target, "continuous": True, **fields}


async def assert_runs(a, b):
    await a.restart()
    await a.write("note", {})
    await eventually(lambda: b.has("note"))


async def test_every_spelling_is_masked_in_a_write(a, caplog):
    for number, fields in enumerate(SPELLINGS):
        await jobs(a).write(f"put-{number}", DONE | fields)
        await jobs(a).write(f"patch-{number}", DONE)
        await jobs(a).edit(f"patch-{number}", **fields)
        await jobs(a).write(f"put-{number}", (await jobs(a).get(f"put-{number}")).body)
    refusals = [await jobs(a).put("bad", job) for job in MALFORMED]
    assert {answer.status for answer in refusals} == {400}
    await assert_hidden(a, caplog, *refusals)


async def test_every_spelling_is_masked_in_a_couchdb_push(a, caplog):
    docs = [DONE | fields for fields in SPELLINGS] + MALFORMED
    await push(jobs(a), *(leaf(f"bulk-{n}", "ab", **doc) for n, doc in enumerate(docs)))
    for n, doc in enumerate(docs):
        answer = await jobs(a).put(f"one-{n}", leaf(f"one-{n}", "a", **doc), new_edits=False)
        assert (answer.status, answer["rev"]) == (201, "1-a")
    await reaches(a, "failed")
    await assert_hidden(a, caplog)


@pytest.mark.parametrize("credentials", [f"ann:{PASSWORD}", PASSWORD])
async def test_a_url_without_a_scheme_fails_without_being_quoted(a, caplog, credentials):
    job = {"source": "db", "target": f"{credentials}@nowhere/db"}
    await jobs(a).write("job", job)
    assert "a URL must look like" in (await reaches(a, "failed"))["info"]["error"]
    await assert_hidden(a, caplog, await a.server.post("_replicate", job))


async def test_what_is_no_secret_is_kept(a):
    job = DONE | {
        "target": {"url": f"http://{PLACE}", "auth": {"basic": {"username": "a", "password": ""}}},
        "selector": {"password": {"$exists": False}, "url": "mailto:ann@home.test"},
        "owner": "ann@home.test",
        "user_ctx": {"name": "ann", "roles": ["_admin"]},
    }
    rev = await jobs(a).write("job", job)
    job["target"]["auth"]["basic"]["password"] = "*****"
    assert (await jobs(a).get("job")).body == job | {"_id": "job", "_rev": rev}


@given(st.sampled_from(["source", "note"]), st.lists(st.sampled_from([*":/@?a ", "://"])))
@example("source", [*"@?:@"])
def test_masking_again_changes_nothing(field, pieces):
    once = masked_value({field: "".join(pieces)}, ())
    assert masked_value(once, ()) == once


async def test_a_job_from_couchdb_runs_with_its_winners_password(a, b, guarded, caplog):
    right, wrong = job_for(guarded), job_for(guarded, "old")
    await push(jobs(a), leaf("job", "abz", **right), leaf("job", "ac", **wrong))
    # An ancestor that comes late, and a leaf that is sent again, bring no news.
    await push(jobs(a), leaf("job", "ab", **wrong), leaf("job", "ac", **wrong))
    await assert_runs(a, b)
    await assert_hidden(a, caplog)


async def test_leaves_that_stay_off_the_top_are_masked(a, b, guarded, caplog):
    assert (await jobs(a).post("_revs_diff", {"held": ["2-b", "2-c"]})).status == 200
    await push(jobs(a), leaf("held", "ab", _deleted=True, **DONE | {"target": URL}))
    assert await jobs(a).tops() == {}
    await push(jobs(a), leaf("job", "ab", _deleted=True, target=URL))
    await jobs(a).write("job", job_for(guarded))
    await push(jobs(a), leaf("job", "ac", **job_for(guarded, f"old-{PASSWORD}")))
    assert "*****" in (await jobs(a).get("job", rev="2-c"))["target"]
    await assert_runs(a, b)
    await assert_hidden(a, caplog)


async def test_a_merge_keeps_the_password_of_the_other_side(a, b, guarded, caplog):
    first = await jobs(a).write("job", DONE | {"target": URL})
    stale = (await jobs(a).get("job")).body | {"note": "from a form that was left open"}
    await jobs(a).write("job", job_for(guarded), first)
    assert (await jobs(a).put("job", stale)).outcome == (201, "merged")
    await assert_runs(a, b)
    await assert_hidden(a, caplog)


async def test_writes_in_one_commit_keep_each_others_passwords(a, b, guarded, caplog):
    start = job_for(guarded) | {"_id": "job", "target": "db"}
    start["_rev"] = await jobs(a).write("job", start)
    docs = [start | job_for(guarded), start | {"note": "stale"}]
    rows = (await jobs(a).post("_bulk_docs", {"docs": docs})).body
    assert [row["status"] for row in rows] == ["ok", "merged"]
    await assert_runs(a, b)


async def test_a_mask_cannot_take_its_password_elsewhere(a):
    await jobs(a).write("job", DONE | {"target": URL})
    moved = await jobs(a).patch("job", {"target": "http://ann:*****@127.0.0.1:2/db"})
    copied = await jobs(a).request("COPY", "job", headers={"Destination": "twin"})
    assert ["give it again" in answer["reason"] for answer in (moved, copied)] == [True, True]


async def test_a_replicated_delete_forgets_the_password(a, b):
    await jobs(a).write("job", DONE | {"target": URL})
    read = (await jobs(a).get("job")).body
    await replicas.push(jobs(a), jobs(b), create_target=True)
    await jobs(b).remove("job", read.pop("_rev"))
    await replicas.push(jobs(b), jobs(a))
    assert "give it again" in (await jobs(a).put("job", read))["reason"]


async def test_our_replicator_reports_a_password_in_clear_and_goes_on(a, b, caplog):
    """An ordinary database masks nothing, and so stands for an old server's `_replicator`."""
    clear, masked = DONE | {"target": URL}, DONE | {"target": URL.replace(PASSWORD, "*****")}
    await b.write("top", clear)
    await b.fork("entry", DONE, clear, masked)
    await b.remove("gone", await b.write("gone", clear))
    await b.write("mended", masked, await b.write("mended", clear))
    summary = await replicas.push(b, jobs(a), create_target=True)
    assert {each.id: each.error for each in summary.failures} == dict.fromkeys(
        ["top", "entry"], "forbidden"
    )
    assert await jobs(a).tops() == {each: await b.top(each) for each in ("gone", "mended")}
    await assert_hidden(a, caplog, summary)
