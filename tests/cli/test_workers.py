"""`sofadb serve --workers`."""

import os
import signal
import socket
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.processes import PATIENCE, Server

PASSWORD = "hush-hush"


@pytest.fixture
def url(hasty_postgres):
    return hasty_postgres.new_database().replace("@", f":{PASSWORD}@")


def workers(server):
    children = Path(f"/proc/{server.pid}/task").glob("*/children")
    return {int(pid) for path in children for pid in path.read_text().split()}


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def answerers(server):
    """Each process has metrics of its own, which tell when it started."""
    pages = [server.ask("GET", "/_metrics")[1] for _ in range(30)]
    return {line for page in pages for line in page.splitlines() if line[:13] == b"process_start"}


def test_dead_workers_are_replaced_and_none_outlives_the_parent(tmp_path, url):
    with Server(tmp_path, env={"SOFADB_STORE": url, "SOFADB_WORKERS": "2"}) as server:
        server.call("PUT", "/db")
        server.call("PUT", "/db/a", {"n": 1})
        victim, survivor = workers(server)
        assert PASSWORD not in Path(f"/proc/{victim}/cmdline").read_text()

        os.kill(victim, signal.SIGKILL)
        until(lambda: "replacing it" in server.log)
        assert [server.call("GET", "/db/a")["n"] for _ in range(10)] == [1] * 10
        until(lambda: len(answerers(server)) == 2)
        [replacement] = workers(server) - {survivor}

        port = str(urlsplit(server.url).port)
        rival = Server(tmp_path, "--store", url, "--workers", "2", "--port", port).fail_to_start()
        assert (rival.returncode, "the port is in use" in rival.stderr) == (2, True)

        server.kill()
        until(lambda: not (is_running(survivor) or is_running(replacement)))
        assert PASSWORD not in server.log


def test_sigterm_lets_a_request_finish(tmp_path, url):
    with Server(tmp_path, "--store", url, "--workers", "2") as server:
        server.call("PUT", "/db")
        pids = workers(server)
        address = ("127.0.0.1", urlsplit(server.url).port)
        with socket.create_connection(address, PATIENCE) as client, client.makefile("rb") as answer:
            client.sendall(
                b"PUT /db/a HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
                b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n"
            )
            assert b" 100 " in answer.readline() + answer.readline()
            server.send_signal(signal.SIGTERM)
            until(lambda: sum(map(is_running, pids)) == 1)
            client.sendall(b"{}")
            assert b" 201 " in answer.readline()
        assert (server.wait(), server.log) == (0, "")
        assert not any(map(is_running, pids))


def test_a_failure_to_start_is_one_line(tmp_path, url):
    for flags, cause in ([], "need --store"), (["--store", url + "-absent"], "does not exist"):
        done = Server(tmp_path, "--workers", "2", *flags).fail_to_start()
        [line] = done.stderr.splitlines()
        assert (done.returncode, done.stdout) == (2, "")
        assert cause in line and PASSWORD not in line
