"""Load from wrk, in a process of its own."""

import json
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from urllib.parse import urlsplit

from .client import address, headers
from .errors import BenchmarkError
from .measure import Measurement

CONNECTIONS = 32
MIN_SECONDS = 0.1  # how often wrk looks whether it should stop
_SCRIPT = Path(__file__).with_name("replay.lua")


@dataclass(frozen=True)
class Request:
    method: str
    path: str = ""
    body: str = ""


@contextmanager
def replaying(
    urls: Sequence[str], requests: Sequence[Request], seconds: float
) -> Iterator[Callable[[], Measurement]]:
    """A function that sends `requests` for `seconds`, round and round. One failure fails the run.

    The connections are divided among the URLs. Each call goes on where the last stopped, or short
    slices would only read what is cached.
    """
    if shutil.which("wrk") is None:
        raise BenchmarkError("wrk is not installed (apt-get install wrk, or brew install wrk)")
    position = 0

    def share(index: int) -> Measurement:
        connections = len(range(index, CONNECTIONS, len(urls)))
        skip = position + index * len(requests) // len(urls)
        return _measurement(_run(urls[index], connections, file.name, skip, seconds))

    def one_slice() -> Measurement:
        nonlocal position
        with ThreadPoolExecutor(len(urls)) as pool:
            shares = list(pool.map(share, range(len(urls))))
        count = sum(each.count for each in shares)
        position += count
        slowest = max(each.p99_ms or 0 for each in shares)
        return Measurement(count, max(each.seconds for each in shares), slowest)

    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as file:
        file.writelines(f"{request.method} {request.path} {request.body}\n" for request in requests)
        file.flush()
        yield one_slice


def _run(url: str, connections: int, file: str, position: int, seconds: float) -> str:
    options = ["-t1", f"-c{connections}", f"-d{ceil(seconds)}s", "--timeout=30s", f"-s{_SCRIPT}"]
    options += [f"-H{name}: {value}" for name, value in headers(url).items()]
    target = f"http://{address(url)}{urlsplit(url).path}"
    command = ["wrk", *options, target, "--", file, str(position)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as wrk:
        assert wrk.stdout is not None
        output = wrk.stdout.readline()  # the script has read the requests
        # wrk counts in whole seconds, but stops early and reports as usual when interrupted.
        with suppress(subprocess.TimeoutExpired):
            wrk.wait(seconds)
        wrk.send_signal(signal.SIGINT)
        output += wrk.stdout.read()
    if wrk.returncode != 0:
        raise BenchmarkError(f"wrk failed: {output.strip()}")
    return output


def _measurement(output: str) -> Measurement:
    totals = json.loads(output.splitlines()[-1])
    if totals["refused"] or totals["lost"]:
        raise BenchmarkError(
            f"{totals['answers']} answers, of which {totals['refused']} were errors; "
            f"{totals['lost']} requests got none"
        )
    if not totals["answers"]:
        raise BenchmarkError("no answer came in a whole slice; raise --slice-seconds")
    return Measurement(totals["answers"], totals["seconds"], totals["p99_ms"])
