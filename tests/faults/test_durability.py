"""Writes survive the death of the process."""

import os

from tests.faults.load import (
    Load,
    assert_acknowledged_writes_are_stored,
    assert_feed_agrees,
    attachment,
)
from tests.processes import Server

CRASHES = int(os.environ.get("CRASHES", "3"))


def test_kill_under_load_loses_no_acknowledged_write(tmp_path):
    with Server(tmp_path) as server:
        server.call("PUT", "/db")
        load = Load(server)
        for crash in range(CRASHES):
            earlier = set(load.attached)
            load.run_until_killed(crash)
            # Whichever opens the directory first recovers it, so the two take turns.
            if crash % 2:
                server.start()
                server.kill()
            server.check()
            server.start()

            rows = server.call("GET", "/db/_all_docs?include_docs=true")["rows"]
            stored = {row["id"]: row["doc"] for row in rows}
            assert_acknowledged_writes_are_stored(load, stored)
            assert_feed_agrees(server, stored, load.deleted)
            for doc_id in load.attached - earlier if crash < CRASHES - 1 else load.attached:
                assert server.ask("GET", f"/db/{doc_id}/file") == (200, attachment(doc_id))
        assert "Traceback" not in server.log
    print(f"{len(load.documents)} documents, {len(load.deleted)} deletions,", end=" ")
    print(f"{len(load.attached)} attachments")
