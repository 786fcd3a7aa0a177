"""One-shot workloads: `sofadb replicate` between two servers."""

import json

from . import database, processes
from .errors import BenchmarkError
from .measure import Measurement, Plan, Result, Trial
from .memory import Peaks
from .processes import Server


def to_empty_database(plan: Plan) -> Result:
    peaks = Peaks()
    with processes.data_directory() as data:
        # The source is restarted, so that memory left over from filling it is not counted.
        with processes.sofadb(data) as source:
            database.fill(source.url, plan.documents)
        with processes.sofadb(data) as source, peaks.watching("source", source.pid):
            trials = [_repetition(plan, source, peaks) for _ in range(plan.repetitions)]
    return Result(trials, peaks.bytes)


def _repetition(plan: Plan, source: Server, peaks: Peaks) -> Trial:
    with processes.empty_sofadb() as target:
        with peaks.watching("target", target.pid):
            trial = plan.bracket(lambda: _replicate(source, target, plan.documents, peaks))
        database.check_filled(target.url, plan.documents)
    return trial


def _replicate(source: Server, target: Server, documents: int, peaks: Peaks) -> Measurement:
    """Timed by the command itself, which leaves the interpreter's start-up out."""
    ends = source.url + database.PATH, target.url + database.PATH
    with (
        processes.running("sofadb", "replicate", *ends, "--create-target", "--json") as process,
        peaks.watching("replicator", process.pid),
    ):
        output = process.communicate()[0].strip()
    if process.returncode != 0:
        raise BenchmarkError(f"sofadb replicate exited with {process.returncode}: {output:.500}")

    summary = json.loads(output)
    expected = {"ok": documents, "merged": 0, "conflicts": 0, "deleted": 0, "failed": 0}
    if any(summary[name] != count for name, count in expected.items()):
        raise BenchmarkError(f"{documents} documents should have been ok, but got {output}")
    return Measurement(documents, summary["seconds"])
