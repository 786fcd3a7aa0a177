"""A limit on the size of the server's files stands in for a full disk. It also tears a write."""

import itertools
import os
import resource
from concurrent.futures import ThreadPoolExecutor

ROOM = 300_000
TEXT = os.urandom(5000).hex()


def limit_files(server, size):
    _, hard = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (size or hard, hard))


def fill(server, prefix):
    """Write from several clients until each is refused. Returns the ids that were acknowledged."""

    def write(client):
        for number in range(10_000):
            doc_id = f"{prefix}-{client}-{number}"
            status, _ = server.ask("PUT", f"/db/{doc_id}", {"text": TEXT})
            if status != 201:
                assert status == 507
                return
            yield doc_id
        raise AssertionError("no write was refused")

    with ThreadPoolExecutor(4) as pool:
        return set(itertools.chain(*pool.map(list, map(write, range(4)))))


def stored(server):
    rows = server.call("GET", "/db/_all_docs?include_docs=true")["rows"]
    return {row["id"] for row in rows if row["doc"].get("text") == TEXT}


def test_writes_stop_and_resume_and_none_that_was_acknowledged_is_lost(serve):
    server, acknowledged = serve(), set()
    for outage in range(3):
        limit_files(server, ROOM)
        written = fill(server, outage)
        assert written
        acknowledged |= written
        assert stored(server) == acknowledged
        limit_files(server, None)
        server.call("PUT", f"/db/after-{outage}", {"text": TEXT})
        acknowledged.add(f"after-{outage}")
    server.kill()
    server.check()
    server.start()
    assert stored(server) >= acknowledged


def test_every_kind_of_write_is_refused_and_a_crash_then_loses_nothing(serve):
    server = serve()
    rev = server.call("PUT", "/db/old/file", b"kept" * 20_000)["rev"]
    limit_files(server, ROOM)
    acknowledged = fill(server, "doc")
    record = {"id": "pushed", "revs": ["1-a"], "data": {}, "timestamp": 1}
    for request in [
        ("PUT", "/other"),
        ("DELETE", "/db"),
        ("DELETE", f"/db/old?rev={rev}"),
        ("POST", "/db/_bulk_docs", {"docs": [{}]}),
        ("POST", "/db/_bulk_docs", {"docs": [{"_id": "a", "_rev": "1-a"}], "new_edits": False}),
        ("POST", "/db/_push", {"records": [record]}),
        ("POST", "/db/_purge", {"old": [rev]}),
        ("PUT", "/db/_local/mark", {}),
        ("PUT", "/db/_revs_limit", 5),
        ("PUT", "/db/new/file", b"small"),
        ("PUT", "/db/new/file", bytes(100_000)),
    ]:
        assert server.ask(*request)[0] == 507, request[:2]
    assert server.ask("GET", "/db/old/file") == (200, b"kept" * 20_000)
    server.kill()
    server.start()
    assert stored(server) >= acknowledged


def test_an_attachment_that_does_not_fit_leaves_no_file_and_stops_nothing_else(serve):
    server = serve()
    limit_files(server, ROOM)
    assert server.ask("PUT", "/db/doc/file", bytes(2 * ROOM))[0] == 507
    assert not [path for path in (server.data / "files").rglob("*") if path.is_file()]
    assert server.ask("GET", "/db/doc")[0] == 404
    assert server.ask("PUT", "/db/doc/file", bytes(ROOM // 2))[0] == 201


def test_a_feed_outlives_the_outage(serve):
    server = serve()
    limit_files(server, ROOM)
    fill(server, "doc")
    with server.connect() as follower:
        follower.request("GET", "/db/_changes?feed=continuous&since=now")
        feed = follower.getresponse()
        limit_files(server, None)
        server.call("PUT", "/db/after", {})
        assert any(b'"after"' in line for line in feed)
