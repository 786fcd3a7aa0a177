import re
import subprocess
import sys

import pytest

from scripts.benchmark.errors import BenchmarkError
from scripts.benchmark.workloads import WORKLOADS
from scripts.benchmark.wrk import Request, replay
from tests.processes import CHECKOUT, Server, require


def test_every_workload_runs_and_is_held_against_its_target():
    require("wrk")
    command = [sys.executable, "-m", "scripts.benchmark", "--duration=1", "--documents=50"]

    result = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)

    assert result.returncode == 0, result.stderr
    assert "Empty handler" in result.stdout
    for workload in WORKLOADS.values():
        row = rf"^{workload.title} .* {workload.target:.2f}  (met|MISSED)$"
        assert re.search(row, result.stdout, re.MULTILINE), result.stdout


def test_error_answers_are_not_counted_as_speed(tmp_path):
    require("wrk")
    with Server(tmp_path) as server, pytest.raises(BenchmarkError, match="were errors"):
        replay(server.url, [Request("GET", "/missing/doc")], seconds=1)
