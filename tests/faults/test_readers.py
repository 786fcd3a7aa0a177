"""Clients that read slowly, or wait."""

import resource
import time

import pytest

from tests.faults.crowd import (
    MIB,
    Crowd,
    assert_small_requests_work,
    growing_less_than,
    read_until,
)
from tests.processes import PATIENCE

BUDGET = 16 * MIB
FEED = "/db/_changes?feed=continuous&since=now"


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize(
    "path", ["_all_docs?include_docs=true", "_changes?include_docs=true", "large", "with/file"]
)
def test_slow_readers_hold_bounded_memory(serve, path):
    server = serve(max_buffered_bytes=BUDGET)
    server.call("POST", "/db/_bulk_docs", {"docs": [{"text": "x" * 100_000}] * 80})
    server.call("PUT", "/db/large", {"text": "x" * 6 * MIB})
    server.call("PUT", "/db/with/file", bytes(8 * MIB))
    with growing_less_than(150, server), Crowd(server) as crowd:
        for _ in range(100):
            crowd.send("GET", f"/db/{path}")
        statuses = crowd.statuses()
        print(statuses)
        assert 200 in statuses and set(statuses) <= {200, 503}
        for _ in range(10):
            assert_small_requests_work(server)
    eventually(lambda: server.ask("GET", "/db/large")[0] == 200)


def test_a_stalled_reader_is_cut_off_and_its_memory_goes_to_others(serve):
    server = serve(max_buffered_bytes=MIB, stall_seconds=0.3)
    server.call("PUT", "/db/large", {"text": "x" * 7 * MIB + "the end"})
    with Crowd(server) as crowd:
        client = crowd.send("GET", "/db/large")
        assert crowd.statuses() == {200: 1}
        eventually(lambda: server.ask("GET", "/db/large")[0] == 200)
        assert not read_until(client, b"the end")


def test_a_feed_that_has_gone_idle_gives_its_share_back(serve):
    server = serve(max_buffered_bytes=MIB)
    server.call("PUT", "/db/large", {"text": "x" * MIB + "the end"})
    with Crowd(server) as crowd:
        path = "/db/_changes?feed=continuous&include_docs=true&heartbeat=600000"
        assert read_until(crowd.send("GET", path), b"the end")
        eventually(lambda: server.ask("GET", "/db/large")[0] == 200)


def test_a_thousand_idle_feeds_are_cheap_and_all_wake(serve):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))
    server = serve()
    with growing_less_than(80, server), Crowd(server) as crowd:
        for _ in range(1000):
            crowd.send("GET", FEED)
        assert crowd.statuses() == {200: 1000}
        server.call("PUT", "/db/news", {})
        assert all(read_until(each, b'"news"') for each in crowd.sockets)
        assert_small_requests_work(server)


def test_requests_beyond_the_limit_are_refused_until_others_leave(serve):
    server = serve(max_requests=10)
    with Crowd(server) as crowd:
        for _ in range(15):
            crowd.send("GET", FEED)
        assert crowd.statuses() == {200: 10, 503: 5}
        assert read_until(crowd.send("GET", "/db"), b"Retry-After: 1")
    eventually(lambda: server.ask("GET", "/db")[0] == 200)
