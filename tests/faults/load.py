"""Writing to a server until it dies, and comparing it afterwards with what it acknowledged."""

import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

from tests.processes import PATIENCE

WRITERS_OF_A_KIND = 2
STEPS_BEFORE_A_CRASH = range(20, 80)


def attachment(doc_id):
    """Some are small enough to be kept in LevelDB, and some are files."""
    chance = random.Random(doc_id)
    return chance.randbytes(chance.choice([500, 40_000]))


class Load:
    """Clients that write in every way, and remember what the server acknowledged."""

    def __init__(self, server):
        self.server = server
        self.documents = {}
        self.deleted = set()
        self.counts = {}
        self.attached = set()
        self.pruned = {}
        self.first_shared_rev = server.call("PUT", "/db/shared", {})["rev"]
        server.call("PUT", "/pruned")
        server.call("PUT", "/pruned/_revs_limit", 2)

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

    def attach(self, writer, step):
        doc_id = f"{writer}-{step}"
        self.server.call("PUT", f"/db/{doc_id}/file", attachment(doc_id))
        self.attached.add(doc_id)

    def push(self, writer, step):
        doc_id, data = f"{writer}-{step}", {"step": step}
        record = {"id": doc_id, "revs": ["2-b", "1-a"], "data": data, "timestamp": 1000}
        (result,) = self.server.call("POST", "/db/_push", {"records": [record]})["results"]
        self.documents[doc_id] = data | {"_id": doc_id, "_rev": result["rev"]}

    def edit_and_prune(self, writer, step):
        _, rev = self.pruned.get(writer, (None, None))
        doc = {"step": step} | ({"_rev": rev} if rev else {})
        self.pruned[writer] = (step, self.server.call("PUT", f"/pruned/{writer}", doc)["rev"])
        if step % 3 == 2:
            self.server.call("POST", "/pruned/_compact")

    def run_until_killed(self, crash):
        steps, enough = itertools.count(), random.Random(crash).choice(STEPS_BEFORE_A_CRASH)
        busy = threading.Event()

        def keep_writing(write, writer):
            try:
                for step in itertools.count():
                    write(writer, step)
                    if next(steps) >= enough and self.has_every_kind():
                        busy.set()
            except (OSError, HTTPException):
                assert busy.is_set(), "the server failed before it was killed"

        kinds = [self.create, self.create_in_bulk, self.create_and_delete, self.merge]
        kinds += [self.attach, self.push, self.edit_and_prune]
        with ThreadPoolExecutor(len(kinds) * WRITERS_OF_A_KIND) as pool:
            writers = [
                pool.submit(keep_writing, write, f"w{crash}.{number}")
                for number, write in enumerate(kinds * WRITERS_OF_A_KIND)
            ]
            busy.wait(PATIENCE)
            self.server.kill()
        for writer in writers:
            writer.result()

    def has_every_kind(self):
        return all([self.documents, self.deleted, self.counts, self.attached, self.pruned])


def assert_acknowledged_writes_are_stored(load, stored):
    assert load.has_every_kind()
    rows = load.server.call("GET", "/pruned/_all_docs?include_docs=true")["rows"]
    steps = {row["id"]: row["doc"]["step"] for row in rows}
    for writer, (step, _) in load.pruned.items():
        assert steps[writer] in (step, step + 1)
    assert {doc_id: stored.get(doc_id) for doc_id in load.documents} == load.documents
    assert not load.deleted & stored.keys()
    for writer, (step, rev) in load.counts.items():
        # The write that was under way may have been stored without its answer getting out.
        assert stored["shared"][writer] in (step, step + 1)
        assert load.server.call("GET", f"/db/shared?rev={rev}")[writer] == step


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
