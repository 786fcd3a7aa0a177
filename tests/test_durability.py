"""Writes survive the death of the process. A power cut, and so fsync, is beyond this test."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

from tests.processes import PATIENCE, Server

CRASHES = 3
WRITERS_OF_A_KIND = 4
REQUESTS_BEFORE_A_CRASH = 300


class Load:
    """Clients that write in every way, and remember what the server acknowledged."""

    def __init__(self, server):
        self.server = server
        self.documents = {}
        self.deleted = set()
        self.counts = {}
        self.first_shared_rev = server.call("PUT", "/db/shared", {})["rev"]

    def create(self, writer, step):
        doc = {"_id": f"{writer}-{step}", "text": f"{writer} {step} " * 50}
        self.documents[doc["_id"]] = doc | {"_rev": self.server.call("POST", "/db", doc)["rev"]}

    def create_in_bulk(self, writer, step):
        docs = [{"_id": f"{writer}-{step}-{item}", "item": item} for item in range(5)]
        answers = self.server.call("POST", "/db/_bulk_docs", {"docs": docs})
        for doc, answer in zip(docs, answers, strict=True):
            self.documents[doc["_id"]] = doc | {"_rev": answer["rev"]}

    def create_and_delete(self, writer, step):
        rev = self.server.call("PUT", f"/db/{writer}-{step}", {})["rev"]
        self.server.call("DELETE", f"/db/{writer}-{step}?rev={rev}")
        self.deleted.add(f"{writer}-{step}")

    def merge(self, writer, step):
        _, rev = self.counts.get(writer, (None, self.first_shared_rev))
        answer = self.server.call("PUT", "/db/shared", {"_rev": rev, writer: step})
        self.counts[writer] = (step, answer["rev"])

    def run_until_killed(self, crash):
        requests = itertools.count()
        busy = threading.Event()

        def keep_writing(write, writer):
            try:
                for step in itertools.count():
                    write(writer, step)
                    if next(requests) == REQUESTS_BEFORE_A_CRASH:
                        busy.set()
            except (OSError, HTTPException):
                assert busy.is_set(), "the server failed before it was killed"

        kinds = [self.create, self.create_in_bulk, self.create_and_delete, self.merge]
        with ThreadPoolExecutor(len(kinds) * WRITERS_OF_A_KIND) as pool:
            writers = [
                pool.submit(keep_writing, write, f"w{crash}.{number}")
                for number, write in enumerate(kinds * WRITERS_OF_A_KIND)
            ]
            busy.wait(PATIENCE)
            self.server.kill()
        for writer in writers:
            writer.result()


def test_kill_under_load_loses_no_acknowledged_write(tmp_path):
    with Server(tmp_path) as server:
        server.call("PUT", "/db")
        load = Load(server)
        for crash in range(CRASHES):
            load.run_until_killed(crash)
            server.start()

            rows = server.call("GET", "/db/_all_docs?include_docs=true")["rows"]
            stored = {row["id"]: row["doc"] for row in rows}
            assert_acknowledged_writes_are_stored(load, stored)
            assert_feed_agrees(server, stored, load.deleted)


def assert_acknowledged_writes_are_stored(load, stored):
    assert load.documents and load.deleted and load.counts
    assert {doc_id: stored.get(doc_id) for doc_id in load.documents} == load.documents
    assert not load.deleted & stored.keys()
    history = load.server.call("GET", "/db/shared/_record")["revs"]
    for writer, (step, rev) in load.counts.items():
        # The write that was under way may have been stored without its answer getting out.
        assert stored["shared"][writer] in (step, step + 1)
        assert rev in history


def assert_feed_agrees(server, stored, deleted):
    feed = server.call("GET", "/db/_changes")
    changes = feed["results"]
    live = {row["id"]: row["changes"][0]["rev"] for row in changes if not row.get("deleted")}
    tombstones = {row["id"] for row in changes if row.get("deleted")}
    assert live == {doc_id: doc["_rev"] for doc_id, doc in stored.items()}
    assert deleted <= tombstones
    assert len(changes) == len(live.keys() | tombstones), "a document is in the feed twice"

    info = server.call("GET", "/db")
    assert (info["doc_count"], info["doc_del_count"]) == (len(live), len(tombstones))
    assert info["update_seq"] == feed["last_seq"]

    # A follower that resumes from here must get the next write, and only that.
    next_id = server.call("POST", "/db", {})["id"]
    news = server.call("GET", f"/db/_changes?since={feed['last_seq']}")["results"]
    assert [row["id"] for row in news] == [next_id]
