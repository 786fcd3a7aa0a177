import subprocess
import sys
from xml.etree import ElementTree

import pytest

from scripts.benchmark import bulk, contention, devices, processes, report, results, sites
from scripts.benchmark.client import call, send
from scripts.benchmark.errors import BenchmarkError
from scripts.benchmark.measure import Measurement, Plan, Trial, in_turn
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


SMALL = Plan(sites.LEVELDB, 20, 1, 0.2, 1, revisions=20, edits=2, members=12)


def bench(*arguments):
    command = [sys.executable, "-m", "scripts.benchmark", *map(str, arguments)]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_works_run_on_another_server_and_leave_nothing_there(server):
    require("wrk")
    before = {"_users", *call(server.url, "GET", "/_all_dbs")}

    for name in GROUPS["targets"]:
        [rate] = WORKS[name].measure(SMALL, [sites.against(server.url)])
        assert rate.trials[0].work.rate > 0

    assert set(call(server.url, "GET", "/_all_dbs")) == before


def test_results_are_saved_and_drawn_again_without_measuring(tmp_path, server):
    require("wrk")
    saved, first, second = tmp_path / "run.json", tmp_path / "1.svg", tmp_path / "2.svg"
    small = ["--documents=20", "--slices=1", "--slice-seconds=0.1", "--repetitions=1", "--edits=2"]

    works = ["--workload=bulk", "--workload=disk", "--kind=classic", "--against", server.url]

    bench(*small, *works, "--json", saved, "--chart", first)
    bench("--load", saved, "--chart", second)

    found = results.load(saved)
    subjects = [(rate.subject, rate.target) for rate in found.rates]
    assert subjects == [(found.reference, None), ("LevelDB, classic", 5)]
    assert found.figures
    assert first.read_text() == second.read_text()
    assert "Bulk insert" in ElementTree.parse(first).getroot().itertext()


@pytest.mark.parametrize(
    "name", ["revisions", "member-sync", "member-feeds", "lookups", "idle-feeds"]
)
def test_the_works_on_growth_run(name):
    *_, figure = GROWTH[name](SMALL)

    assert figure.value > 0


def test_a_drifting_machine_does_not_move_a_ratio():
    speeds = iter([100, 100, 140, 140, 60, 60])
    reference = (Measurement(next(speeds), 1) for _ in range(3))
    work = (Measurement(2 * next(speeds), 1) for _ in range(3))

    assert [trial.ratio for trial in in_turn(SMALL, reference, [work])[1]] == [2, 2, 2]


def test_the_verdict_goes_by_the_median_of_the_ratios():
    pairs = [(10, 100), (160, 200), (360, 400), (60, 1000), (75, 100)]
    trials = [Trial(Measurement(work, seconds=1), baseline) for work, baseline in pairs]

    row = report.rate_row(results.Rate("SofaDB", "Work", 0.7, trials, Peak()))

    assert row.split()[-4:] == ["0.75", "0.06-0.9", "0.7", "met"]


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
    pages = list(devices.pulled_pages(url))
    with pytest.raises(BenchmarkError, match="should pull 4 documents"):
        devices.check_pulled(3, pages, 4)
    with pytest.raises(BenchmarkError, match="is not what was written"):
        devices.check_pulled(3, pages, 3)


def test_a_lost_edit_fails_the_check(stage):
    url = stage.new_databases()[0].urls[0]
    editors = [contention.Editor(url, "a", 3), contention.Editor(url, "b", 4)]
    call(url, "PUT", contention.PATH, contention.expected(editors))
    contention.check(url, editors)

    editors[1].edits += 1
    with pytest.raises(BenchmarkError, match="is not what was written"):
        contention.check(url, editors)
