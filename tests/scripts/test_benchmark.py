import re
import subprocess
import sys

import pytest

from scripts.benchmark import contention, database, report
from scripts.benchmark.client import call
from scripts.benchmark.errors import BenchmarkError
from scripts.benchmark.measure import Measurement, Plan, Result, Trial
from scripts.benchmark.workloads import WORKLOADS
from scripts.benchmark.wrk import Request, replaying
from tests.processes import CHECKOUT, Server, require


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("benchmark")) as server:
        yield server.url


def rates(*counts):
    """Stands in for both the work and the baseline, so the order of their turns shows."""
    return (Measurement(count, seconds=1) for count in counts).__next__


def test_every_workload_runs_and_is_held_against_its_target():
    require("wrk")
    small = ["--documents=50", "--slices=1", "--slice-seconds=0.5", "--repetitions=1"]
    command = [sys.executable, "-m", "scripts.benchmark", *small]

    result = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)

    assert result.returncode == 0, result.stderr
    for workload in WORKLOADS.values():
        ending = "-" if workload.target is None else f"{workload.target:.2f}  (met|MISSED)"
        row = rf"^{workload.title} .* {ending}$"
        assert re.search(row, result.stdout, re.MULTILINE), result.stdout
    if sys.platform == "linux":
        assert re.search(r"replicator \S+ MiB, source \S+ MiB, target \S+ MiB", result.stdout)


def test_a_drifting_machine_does_not_move_the_ratio_of_steady_work():
    turn = rates(100, 60, 140, 80, 180, 100, 220)
    plan = Plan(documents=1, slices=3, slice_seconds=1, repetitions=1, baseline=turn)

    assert [trial.ratio for trial in plan.alternate(turn)] == [0.5, 0.5, 0.5]


def test_one_shot_work_is_held_against_the_baseline_before_and_after():
    turn = rates(100, 60, 200)
    plan = Plan(documents=1, slices=3, slice_seconds=1, repetitions=1, baseline=turn)

    assert plan.bracket(turn).ratio == 0.4


def test_the_verdict_goes_by_the_median_of_the_ratios():
    pairs = [(10, 100), (160, 200), (360, 400), (60, 1000), (75, 100)]
    trials = [Trial(Measurement(work, seconds=1), baseline) for work, baseline in pairs]

    row = report.rows(WORKLOADS["read"], Result(trials, {})).splitlines()[0]

    assert row.split()[-4:] == ["0.750", "0.060-0.900", "0.70", "met"]


def test_error_answers_are_not_counted_as_speed(url):
    require("wrk")
    with (
        replaying(url, [Request("GET", "/missing/doc")], seconds=0.5) as one_slice,
        pytest.raises(BenchmarkError, match="were errors"),
    ):
        one_slice()


def test_a_missing_or_altered_document_fails_the_check(url):
    database.fill(url, 3)
    with pytest.raises(BenchmarkError, match="4 documents were sent, but 3 stored"):
        database.check_filled(url, 4)

    path = database.document_path(1)
    call(url, "PUT", path, call(url, "GET", path) | {"note": "altered"})
    with pytest.raises(BenchmarkError, match="is not what was written"):
        database.check_filled(url, 3)


def test_a_lost_edit_fails_the_check(tmp_path):
    with Server(tmp_path) as server:
        call(server.url, "PUT", database.PATH)
        call(server.url, "PUT", contention.PATH, contention.expected([3, 4]))
        contention.check(server.url, [3, 4])
        with pytest.raises(BenchmarkError, match="does not hold exactly the edits"):
            contention.check(server.url, [3, 5])
