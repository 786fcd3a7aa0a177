"""Load from wrk, in a process of its own."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .errors import BenchmarkError

CONNECTIONS = 32
_SCRIPT = Path(__file__).with_name("replay.lua")


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    body: str = ""


@dataclass(frozen=True)
class Measurement:
    answers: int
    seconds: float
    p99_ms: float

    @property
    def rate(self) -> float:
        return self.answers / self.seconds


def replay(url: str, requests: Iterable[Request], seconds: int) -> Measurement:
    """Send `requests` in order, over and over. One failed request fails the run."""
    if shutil.which("wrk") is None:
        raise BenchmarkError("wrk is not installed (apt-get install wrk, or brew install wrk)")
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as file:
        file.writelines(f"{request.method} {request.path} {request.body}\n" for request in requests)
        file.flush()
        options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=30s", f"-s{_SCRIPT}"]
        wrk = subprocess.run(
            ["wrk", *options, url, "--", file.name], capture_output=True, text=True
        )
    if wrk.returncode != 0:
        raise BenchmarkError(f"wrk failed: {wrk.stderr.strip()}")

    totals = json.loads(wrk.stdout.splitlines()[-1])
    if totals["refused"] or totals["lost"] or not totals["answers"]:
        raise BenchmarkError(
            f"{totals['answers']} answers, of which {totals['refused']} were errors; "
            f"{totals['lost']} requests got none"
        )
    return Measurement(totals["answers"], totals["seconds"], totals["p99_ms"])
