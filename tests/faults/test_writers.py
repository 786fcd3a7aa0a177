"""Clients that send too slowly, too much, or not to the end."""

import gzip
import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.faults.crowd import MIB, Crowd, assert_small_requests_work, growing_less_than

BUDGET = 16 * MIB
MULTIPART = "Content-Type: multipart/related; boundary=b\r\n"
PART = b"--b\r\nContent-Type: application/json\r\n\r\n"
FOLLOWS = b'{"_attachments":{"file":{"follows":true}}}\r\n--b\r\n\r\n'
BEGINNINGS = {
    "document": ("/db/doc", b'{"text":"', ""),
    "attachment": ("/db/doc/file", bytes(100_000), ""),
    "multipart document": ("/db/doc", PART + b'{"text":"', MULTIPART),
    "multipart attachment": ("/db/doc", PART + FOLLOWS + bytes(200_000), MULTIPART),
}


@pytest.mark.parametrize("kind", BEGINNINGS)
def test_a_stalled_upload_is_answered_408_and_leaves_nothing(serve, kind):
    server, (path, body, headers) = serve(stall_seconds=0.2), BEGINNINGS[kind]
    with Crowd(server) as crowd:
        crowd.send("PUT", path, body, MIB, headers)
        assert crowd.statuses() == {408: 1}
    assert server.call("GET", "/db")["update_seq"] == 0
    assert not [path for path in (server.data / "files").rglob("*") if path.is_file()]


@pytest.mark.parametrize("kind", ["document", "multipart document"])
def test_unfinished_uploads_hold_bounded_memory(serve, kind):
    server, (path, body, headers) = serve(max_buffered_bytes=BUDGET), BEGINNINGS[kind]
    with growing_less_than(100, server), Crowd(server) as crowd:
        for _ in range(100):
            crowd.send("PUT", path, body + b"x" * 4 * MIB, 5 * MIB, headers)
        assert_small_requests_work(server)


def test_clients_that_hang_up_leave_whole_writes_or_none(serve):
    server = serve()
    rev = server.call("PUT", "/db/shared", {})["rev"]
    with growing_less_than(60, server):
        for turn in range(20):
            with Crowd(server) as crowd:
                for path, body, headers in BEGINNINGS.values():
                    crowd.send("PUT", path, body, MIB, headers)
                edit = {"_rev": rev, f"a{turn}": 1, f"b{turn}": 1}
                crowd.send("PUT", "/db/shared", json.dumps(edit).encode())
                crowd.send("POST", "/db/_bulk_docs", json.dumps({"docs": [{}] * 20}).encode())
            server.call("PUT", "/db/shared", {"_rev": rev, f"patient{turn}": 1})
    shared = server.call("GET", "/db/shared")
    for turn in range(20):
        assert f"patient{turn}" in shared
        assert (f"a{turn}" in shared) == (f"b{turn}" in shared)
    assert server.ask("GET", "/db/doc")[0] == 404
    assert server.stop() == 0
    server.check()


def test_gzip_bombs_are_refused_while_they_are_small(serve):
    server = serve(max_buffered_bytes=BUDGET, max_request_bytes=BUDGET)
    bomb = gzip.compress(b" " * 16 * MIB) * 64
    with growing_less_than(100, server), Crowd(server) as crowd:
        for _ in range(20):
            crowd.send("POST", "/db/_bulk_docs", bomb, headers="Content-Encoding: gzip\r\n")
        assert_small_requests_work(server)
        statuses = crowd.statuses()
    print(statuses)
    assert 413 in statuses and set(statuses) <= {413, 503}


@pytest.mark.parametrize(("documents", "size"), [(20, 50_000), (300, 300)])
def test_a_flood_of_writes_is_pushed_back_and_what_was_accepted_is_stored(serve, documents, size):
    server = serve(max_buffered_bytes=BUDGET)
    body = json.dumps({"docs": [{"text": "x" * size}] * documents}).encode()
    with growing_less_than(200, server), ThreadPoolExecutor(60) as pool:
        flood = [pool.submit(server.ask, "POST", "/db/_bulk_docs", body) for _ in range(60)]
        assert_small_requests_work(server)
        statuses = Counter(each.result()[0] for each in flood)
    print(statuses)
    assert 201 in statuses and set(statuses) <= {201, 503}
    assert server.call("GET", "/db")["doc_count"] == documents * statuses[201] + 1
