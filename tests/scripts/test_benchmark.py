import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from scripts.benchmark import bulk, contention, processes, report, results, sites
from scripts.benchmark.client import call, send
from scripts.benchmark.errors import BenchmarkError
from scripts.benchmark.measure import Measurement, Plan, Trial
from scripts.benchmark.memory import Peak
from scripts.benchmark.stage import staged
from scripts.benchmark.workloads import GROUPS, GROWTH
from scripts.benchmark.works import WORKS
from scripts.benchmark.wrk import Request, replaying
from tests.processes import CHECKOUT, require


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with processes.sofadb(str(tmp_path_factory.mktemp("benchmark"))) as server:
        yield server


@pytest.fixture(scope="module")
def stage(server):
    with staged(sites.running(server), 3) as stage:
        yield stage


def rates(*counts):
    """Stands in for both the work and the baseline, so the order of their turns shows."""
    return (Measurement(count, seconds=1) for count in counts).__next__


def small_plan(baseline, slices=1):
    return Plan(sites.LEVELDB, 20, slices, 0.5, 1, revisions=20, edits=2, baseline=baseline)


def bench(*arguments):
    command = [sys.executable, "-m", "scripts.benchmark", *map(str, arguments)]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_six_works_run_on_another_server_and_leave_nothing_there(server):
    require("wrk")
    plan = replace(small_plan(lambda: Measurement(1, 1)), subject=sites.against(server.url))
    before = {"_users", *call(server.url, "GET", "/_all_dbs")}

    for name in GROUPS["targets"]:
        assert WORKS[name].measure(plan).ratio > 0

    assert set(call(server.url, "GET", "/_all_dbs")) == before


def test_results_are_saved_and_drawn_again_without_measuring(tmp_path):
    require("wrk")
    saved, first, second = tmp_path / "run.json", tmp_path / "1.svg", tmp_path / "2.svg"
    small = ["--documents=20", "--slices=1", "--slice-seconds=0.5", "--repetitions=1", "--edits=2"]

    bench(*small, "--workload=bulk", "--workload=disk", "--json", saved, "--chart", first)
    bench("--load", saved, "--chart", second)

    found = results.load(saved)
    assert [(rate.title, rate.target) for rate in found.rates] == [("Bulk insert", 1.5)]
    assert found.figures
    assert first.read_text() == second.read_text()
    assert "target 1.5" in ElementTree.parse(first).getroot().itertext()


@pytest.mark.parametrize("name", ["member-sync", "member-feeds"])
def test_the_works_on_sharing_run(name):
    (figure,) = GROWTH[name](replace(small_plan(None), members=12))

    assert figure.value > 0


def test_a_drifting_machine_does_not_move_the_ratio_of_steady_work():
    turn = rates(100, 60, 140, 80, 180, 100, 220)

    assert [trial.ratio for trial in small_plan(turn, slices=3).alternate(turn)] == [0.5, 0.5, 0.5]


def test_one_shot_work_is_held_against_the_baseline_before_and_after():
    turn = rates(100, 60, 200)

    assert small_plan(turn).bracket(turn).ratio == 0.4


def test_the_verdict_goes_by_the_median_of_the_ratios():
    pairs = [(10, 100), (160, 200), (360, 400), (60, 1000), (75, 100)]
    trials = [Trial(Measurement(work, seconds=1), baseline) for work, baseline in pairs]

    row = report.rate_row(results.Rate("SofaDB", "Work", 0.7, trials, Peak()))

    assert row.split()[-4:] == ["0.7500", "0.060-0.900", "0.70", "met"]


def test_the_work_is_done_by_a_member_of_a_private_database(stage):
    url = stage.urls[0]
    with pytest.raises(BenchmarkError, match="answered 401"):
        call("http://" + url.partition("@")[2], "GET")
    with pytest.raises(BenchmarkError, match="answered 403"):
        call(url, "PUT", "/_design/mine", {})


def test_error_answers_are_not_counted_as_speed(stage):
    require("wrk")
    with (
        replaying(stage.urls, [Request("GET", "/missing")], seconds=0.5) as one_slice,
        pytest.raises(BenchmarkError, match="were errors"),
    ):
        one_slice()


def test_a_missing_or_altered_document_fails_the_checks(stage):
    [database], [url] = stage.databases, stage.urls
    path = "/doc-00000001"
    call(url, "PUT", path, call(url, "GET", path) | {"note": "altered"})
    feed = send(url, "GET", "/_changes?include_docs=true")

    with pytest.raises(BenchmarkError, match="4 documents were sent, but 3 stored"):
        database.check_filled(4)
    with pytest.raises(BenchmarkError, match="is not what was written"):
        database.check_filled(3)
    with pytest.raises(BenchmarkError, match="does not list each document once"):
        bulk.check_feed(feed, 4)
    with pytest.raises(BenchmarkError, match="is not what was written"):
        bulk.check_feed(feed, 3)


def test_a_lost_edit_fails_the_check(stage):
    url = stage.new_databases()[0].urls[0]
    editors = [contention.Editor(url, "a", 3), contention.Editor(url, "b", 4)]
    call(url, "PUT", contention.PATH, contention.expected(editors))
    contention.check(url, editors)

    editors[1].edits += 1
    with pytest.raises(BenchmarkError, match="is not what was written"):
        contention.check(url, editors)
