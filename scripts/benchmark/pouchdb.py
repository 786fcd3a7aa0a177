"""pouchdb-server as a peer: the copy that the tests install from npm, on disk, with an admin."""

import json
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from . import processes
from .client import call
from .errors import BenchmarkError
from .sites import Site, Subject

_START_SECONDS = 60


@contextmanager
def _site() -> Iterator[Site]:
    if not (shutil.which("node") and shutil.which("npm")):
        raise BenchmarkError("pouchdb-server needs node and npm")
    program = import_module("tests.node").node_modules() / "pouchdb-server/bin/pouchdb-server"
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    name, password = processes.ADMIN.split(":")
    config = {"admins": {name: password}, "log": {"level": "none"}}
    command = ["node", str(program), "-n", "--host", "127.0.0.1", "--port", str(port)]
    with processes.data_directory() as data:
        Path(data, "config.json").write_text(json.dumps(config))
        with subprocess.Popen(command, cwd=data, stdout=subprocess.DEVNULL) as node:
            try:
                url = f"http://{processes.ADMIN}@127.0.0.1:{port}"
                _wait_for(url, node)
                yield Site([url], [node.pid])
            finally:
                node.kill()


def _wait_for(url: str, node: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while node.poll() is None and time.monotonic() < deadline:
        with suppress(OSError, BenchmarkError):
            call(url, "GET", "/_users")
            return
        time.sleep(0.2)
    raise BenchmarkError("pouchdb-server did not start")


POUCHDB = Subject("pouchdb-server", _site, merges=False)
