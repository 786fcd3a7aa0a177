"""One-shot works: replicating every document to an empty database, as an admin."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import msgspec

from . import processes
from .client import call
from .errors import BenchmarkError
from .measure import Measurement, Plan, Turns, timed
from .stage import Database, Stage, staged


def by_url(plan: Plan, stage: Stage) -> Turns:
    """The server is the replicator and, over HTTP, both ends. Every dialect can do this."""
    return (_repetition(plan, stage, stage, _by_url) for _ in range(plan.repetitions))


def by_name(plan: Plan, stage: Stage) -> Turns:
    return (_repetition(plan, stage, stage, _by_name) for _ in range(plan.repetitions))


def by_command(plan: Plan, stage: Stage) -> Turns:
    with staged(plan.subject) as other:
        yield from (_repetition(plan, stage, other, _by_command) for _ in range(plan.repetitions))


def _repetition(
    plan: Plan, here: Stage, there: Stage, replicate: Callable[[Database, Database], float]
) -> Measurement:
    targets = there.new_databases()
    with ThreadPoolExecutor(len(targets)) as pool:
        seconds = max(pool.map(replicate, here.databases, targets))
    for target in targets:
        target.check_filled(plan.documents)
    return Measurement(plan.documents * len(targets), seconds)


def _by_url(source: Database, target: Database) -> float:
    ends = {"source": source.admin_url, "target": f"{target.servers[-1]}/{target.name}"}
    return timed(call, source.servers[0], "POST", "/_replicate", ends)[1]


def _by_name(source: Database, target: Database) -> float:
    ends = {"source": source.name, "target": target.name}
    return timed(call, source.servers[0], "POST", "/_replicate", ends)[1]


def _by_command(source: Database, target: Database) -> float:
    """Timed by the command itself, which leaves the interpreter's start-up out."""
    ends = source.admin_url, target.admin_url
    with processes.running("sofadb", "replicate", *ends, "--json") as process:
        output = process.communicate()[0].strip()
    if process.returncode != 0:
        raise BenchmarkError(f"sofadb replicate exited with {process.returncode}: {output:.500}")
    return float(msgspec.json.decode(output)["seconds"])
