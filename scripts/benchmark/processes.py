"""The programs under test, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from .errors import BenchmarkError


@dataclass(frozen=True)
class Server:
    url: str
    pid: int


def baseline() -> AbstractContextManager[Server]:
    return _serving(f"{__package__}.baseline")


def sofadb(data: str) -> AbstractContextManager[Server]:
    """SofaDB with its default settings."""
    return _serving("sofadb", "serve", "--port", "0", "--data", data)


@contextmanager
def empty_sofadb() -> Iterator[Server]:
    with data_directory() as data, sofadb(data) as server:
        yield server


def data_directory() -> AbstractContextManager[str]:
    return tempfile.TemporaryDirectory(prefix="sofadb-bench-")


@contextmanager
def running(module: str, *arguments: str) -> Iterator[subprocess.Popen[str]]:
    """`python -m module`, with its output piped. It does not outlive the block."""
    command = [sys.executable, "-m", module, *arguments]
    env = {name: value for name, value in os.environ.items() if not name.startswith("SOFADB_")}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def _serving(module: str, *arguments: str) -> Iterator[Server]:
    with running(module, *arguments) as process:
        assert process.stdout is not None
        _, listening, url = process.stdout.readline().partition(" is listening on ")
        if not listening:
            raise BenchmarkError(f"{module} did not start")
        yield Server(url.strip(), process.pid)
