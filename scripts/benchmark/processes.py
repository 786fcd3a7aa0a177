"""The programs under test, each in a process of its own."""

import os
import resource
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .client import logged_in
from .errors import BenchmarkError

ADMIN = f"admin:{secrets.token_hex(16)}"


@dataclass(frozen=True)
class Server:
    url: str
    pid: int


def baseline() -> AbstractContextManager[Server]:
    return _serving(f"{__package__}.baseline")


@contextmanager
def sofadb(data: str, store: str = "", kind: str = "merging") -> Iterator[Server]:
    """SofaDB with an admin, whose login is in its URL, and otherwise the default settings."""
    settings = {"SOFADB_ADMIN": ADMIN, "SOFADB_DEFAULT_KIND": kind}
    settings |= {"SOFADB_STORE": store} if store else {}
    with _serving("sofadb", "serve", "--port", "0", "--data", data, **settings) as server:
        yield Server(logged_in(server.url, ADMIN), server.pid)


def allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < count:
        raise BenchmarkError(f"this needs {count} open files, and `ulimit -Hn` is {hard}")
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


def cpu_seconds(pid: int) -> float:
    """Of another process so far, on Linux."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def data_directory() -> AbstractContextManager[str]:
    return tempfile.TemporaryDirectory(prefix="sofadb-bench-")


@contextmanager
def running(module: str, *arguments: str, **settings: str) -> Iterator[subprocess.Popen[str]]:
    """`python -m module`, with its output piped. It does not outlive the block."""
    command = [sys.executable, "-m", module, *arguments]
    env = {name: value for name, value in os.environ.items() if not name.startswith("SOFADB_")}
    with subprocess.Popen(command, env=env | settings, stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.terminate()


@contextmanager
def _serving(module: str, *arguments: str, **settings: str) -> Iterator[Server]:
    with running(module, *arguments, **settings) as process:
        assert process.stdout is not None
        _, listening, url = process.stdout.readline().partition(" is listening on ")
        if not listening:
            raise BenchmarkError(f"{module} did not start")
        yield Server(url.strip(), process.pid)
