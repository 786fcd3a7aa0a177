"""Real server processes, for what a test cannot show in-process: start-up, signals, crashes."""

import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

import pytest

CHECKOUT = Path(__file__).parent.parent
# Seconds. Only turns a hang into a failure; nothing is expected to take this long.
PATIENCE = 60


def require(program: str) -> None:
    """Skip the test when `program` is missing, except in CI, which must run everything."""
    if shutil.which(program) is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{program} is not installed")


class Server:
    """A `sofadb serve` process, running inside a `with` block.

    It works in `directory`, and keeps its data in `data` there. `flags` follow `--port 0` and
    `--data`, so they can override those; `default_flags=False` leaves the two out.
    """

    def __init__(
        self,
        directory: Path,
        *flags: str,
        env: Mapping[str, str] | None = None,
        default_flags: bool = True,
        program: Sequence[str] = (sys.executable, "-m", "sofadb"),
    ) -> None:
        self.data = directory / "data"
        self.banner = ""
        self.url = ""
        defaults = ["--port", "0", "--data", str(self.data)] if default_flags else []
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SOFADB_")}
        self._command = [*program, "serve", *defaults, *flags]
        self._options = {"cwd": directory, "env": {**inherited, **(env or {})}, "text": True}
        self._log = directory / "server.log"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill()

    @property
    def log(self) -> str:
        """What the server has written to stderr, over all its starts."""
        return self._log.read_text()

    @property
    def pid(self) -> int:
        return self._process.pid

    def start(self, *, same_port: bool = False) -> None:
        """Return once the server listens. With `--port 0`, `url` is new unless `same_port`."""
        port = ["--port", str(urlsplit(self.url).port)] if same_port else []
        with self._log.open("a") as log:
            self._process = subprocess.Popen(
                [*self._command, *port], stdout=subprocess.PIPE, stderr=log, **self._options
            )
        spoke, _, _ = select.select([self._process.stdout], [], [], PATIENCE)
        self.banner = self._process.stdout.readline().rstrip("\n") if spoke else ""
        listening = re.search(r" is listening on (\S+)$", self.banner)
        if listening is None:
            self.kill()
            pytest.fail(f"The server did not start: {self.banner}\n{self.log}")
        self.url = listening[1]

    def fail_to_start(self) -> subprocess.CompletedProcess[str]:
        """Run a server that is expected to exit by itself."""
        return subprocess.run(self._command, capture_output=True, timeout=PATIENCE, **self._options)

    def send_signal(self, number: signal.Signals) -> None:
        """Does nothing if the process has ended already."""
        self._process.send_signal(number)

    def wait(self) -> int:
        """The exit code, once the process has ended."""
        code = self._process.wait(PATIENCE)
        self._process.stdout.close()
        return code

    def stop(self, by: signal.Signals = signal.SIGTERM) -> int:
        self.send_signal(by)
        return self.wait()

    def kill(self) -> None:
        self.stop(signal.SIGKILL)

    def restart(self) -> None:
        """Start again on the same data, after a clean stop if the server is still running."""
        self.stop()
        self.start()

    def connect(self) -> closing[HTTPConnection]:
        return closing(HTTPConnection(urlsplit(self.url).netloc, timeout=PATIENCE))

    def check(self) -> None:
        """`sofadb check` must find nothing wrong. The server must not be running."""
        command = [sys.executable, "-m", "sofadb", "check", "--data", str(self.data)]
        done = subprocess.run(command, capture_output=True, timeout=PATIENCE, **self._options)
        assert done.returncode == 0, done.stdout + done.stderr

    def ask(self, method: str, path: str, body: object = None) -> tuple[int, bytes]:
        """The status and body of the answer. `body` is sent as JSON unless it is bytes."""
        with self.connect() as connection:
            content = body if body is None or isinstance(body, bytes) else json.dumps(body)
            connection.request(method, path, content, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read()

    def call(self, method: str, path: str, body: object = None) -> Any:
        """The JSON answer to a request that must succeed."""
        status, answer = self.ask(method, path, body)
        assert status < 300, f"{method} {path} answered {status}: {answer!r}"
        return json.loads(answer)
