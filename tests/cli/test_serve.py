"""`sofadb serve` as an operator meets it: settings, refusals to start, and shutdown."""

import itertools
import json
import re
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

import pytest

from sofadb.version import VERSION
from tests.processes import PATIENCE, Server

try:
    import plyvel
except ImportError:
    import plyvel_next as plyvel


def node_name(server):
    server.call("PUT", "/db")
    server.call("PUT", "/db/doc", {})
    return server.call("GET", "/db/doc/_history")["revisions"][0]["node"]


def refusal(server):
    """The one line with which the server declines to start."""
    result = server.fail_to_start()
    assert result.returncode > 0
    assert result.stdout == ""
    assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


def test_says_where_it_listens(tmp_path):
    with Server(tmp_path) as server:
        assert server.banner == f"SofaDB {VERSION} is listening on {server.url}"
        assert re.fullmatch(r"http://127\.0\.0\.1:[1-9]\d*", server.url)
        assert server.call("GET", "/_up")["status"] == "ok"


@pytest.mark.parametrize(
    ("flags", "env", "winner"),
    [
        ([], {}, "file"),
        ([], {"SOFADB_NODE": "variable"}, "variable"),
        (["--node", "flag"], {"SOFADB_NODE": "variable"}, "flag"),
    ],
)
def test_flags_beat_variables_which_beat_the_file(tmp_path, flags, env, winner):
    (tmp_path / "sofadb.toml").write_text('node = "file"\nport = 0\ndata = "from-file"\n')

    with Server(
        tmp_path, "--config", "sofadb.toml", *flags, env=env, default_flags=False
    ) as server:
        assert node_name(server) == winner
    assert (tmp_path / "from-file").is_dir(), "settings that nothing overrides still apply"


@pytest.mark.parametrize(
    ("flags", "env", "toml", "culprit"),
    [
        pytest.param(["--colour", "red"], {}, "", "--colour", id="unknown flag"),
        pytest.param([], {"SOFADB_COLOUR": "red"}, "", "SOFADB_COLOUR", id="unknown variable"),
        pytest.param([], {}, 'colour = "red"', "colour", id="unknown key"),
        pytest.param(["--port", "many"], {}, "", "port", id="port is no number"),
        pytest.param(["--port", "70000"], {}, "", "port", id="port out of range"),
        pytest.param([], {}, "node = 7", "node", id="wrong type"),
        pytest.param([], {}, "node = ", "sofadb.toml", id="malformed file"),
        pytest.param(["--config", "absent.toml"], {}, "", "absent.toml", id="missing file"),
        pytest.param(["--data", "sofadb.toml"], {}, "", "sofadb.toml", id="data is a file"),
    ],
)
def test_bad_setting_is_named(tmp_path, flags, env, toml, culprit):
    (tmp_path / "sofadb.toml").write_text(toml)

    assert culprit in refusal(Server(tmp_path, "--config", "sofadb.toml", *flags, env=env))


def test_classic_sets_the_kind_of_new_databases(tmp_path):
    with Server(tmp_path, "--classic") as server:
        server.call("PUT", "/db")
        assert server.call("GET", "/db")["kind"] == "classic"


def test_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        line = refusal(Server(tmp_path, "--port", port))

    assert port in line
    assert "in use" in line


def test_second_server_on_a_data_directory_leaves_the_first_alone(tmp_path):
    with Server(tmp_path) as first:
        line = refusal(Server(tmp_path))

        assert str(first.data) in line
        assert re.search("locked|in use", line)
        assert first.call("PUT", "/db") == {"ok": True}


def test_newer_format_is_refused_and_left_as_it_is(tmp_path):
    with Server(tmp_path) as server:
        server.stop()
    leveldb = str(server.data / "leveldb")
    with plyvel.DB(leveldb) as store:
        newer = str(int(store.get(b"F")) + 1)
        store.put(b"F", newer.encode())
        before = list(store)

    line = refusal(server)

    assert re.search(rf"format\D*{newer}\b", line)
    with plyvel.DB(leveldb) as store:
        assert list(store) == before


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
def test_stopping_answers_every_write_that_it_stores(tmp_path, stop):
    acknowledged = set()
    busy = threading.Event()

    def keep_writing(writer):
        try:
            for step in itertools.count():
                acknowledged.add(server.call("PUT", f"/db/{writer}-{step}", {})["id"])
                if len(acknowledged) >= 100:
                    busy.set()
        except (OSError, HTTPException):
            assert busy.is_set(), "the server failed before it was stopped"

    with ThreadPoolExecutor(16) as pool, Server(tmp_path) as server:
        server.call("PUT", "/db")
        writers = [pool.submit(keep_writing, writer) for writer in range(16)]
        busy.wait(PATIENCE)
        assert server.stop(stop) == 0
        for writer in writers:
            writer.result()

        server.restart()
        assert {row["id"] for row in server.call("GET", "/db/_all_docs")["rows"]} == acknowledged
        assert server.log == ""


def test_sigterm_finishes_a_write_whose_body_is_still_arriving(tmp_path):
    with Server(tmp_path) as server, server.connect() as upload, server.connect() as follower:
        server.call("PUT", "/db")
        follower.request("GET", "/db/_changes?feed=continuous&heartbeat=50")
        feed = follower.getresponse()
        upload.request("PUT", "/db/slow", b'{"n":', {"Content-Length": "7"})
        server.call("GET", "/_up")  # By this answer, the server has seen the upload begin.

        server.send_signal(signal.SIGTERM)
        feed.read()  # The feed ends once the shutdown has begun.
        upload.send(b"1}")

        assert upload.getresponse().status == 201
        assert server.wait() == 0
        server.start()
        assert server.call("GET", "/db/slow")["n"] == 1


@pytest.mark.parametrize("feed", ["continuous", "longpoll"])
def test_sigterm_ends_a_feed_with_the_place_to_resume(tmp_path, feed):
    with Server(tmp_path) as server, server.connect() as connection:
        server.call("PUT", "/db")
        server.call("PUT", "/db/doc", {})
        sequence = server.call("GET", "/db")["update_seq"]
        connection.request("GET", f"/db/_changes?feed={feed}&since=now&heartbeat=50")
        response = connection.getresponse()

        assert server.stop() == 0

        assert json.loads(response.read())["last_seq"] == sequence
        assert server.log == ""
