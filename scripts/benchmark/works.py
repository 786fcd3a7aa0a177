"""The works whose rate is held against the baseline's. Each checks the answers that it gets."""

from collections.abc import Callable
from dataclasses import dataclass

from . import bulk, contention, load, memory, queries, replication
from .measure import Plan, Trial
from .results import Rate
from .stage import Stage, staged


@dataclass(frozen=True)
class Work:
    title: str
    target: float | None  # as a share of the baseline's rate
    run: Callable[[Plan, Stage], list[Trial]]
    filled: bool = True  # whether it starts with the documents in place

    def measure(self, plan: Plan) -> Rate:
        with (
            staged(plan.subject, plan.documents if self.filled else 0) as stage,
            memory.watching(stage.site.pids) as peak,
        ):
            trials = self.run(plan, stage)
        target = None if plan.subject.foreign else self.target
        return Rate(plan.subject.name, self.title, target, trials, peak)


WORKS = {
    "read": Work("Random read", 0.8, load.random_read),
    "create": Work("Durable create", 0.35, load.durable_create),
    "bulk": Work("Bulk insert", 1.5, bulk.insert, filled=False),
    "changes": Work("Changes with documents", 5, bulk.changes),
    "replicate": Work("Replicate", 0.5, replication.by_url),
    "merge": Work("32 clients, one document", 0.17, contention.plain),
    "script": Work("The same, with a merge script", None, contention.scripted),
    "replicate-local": Work("Replicate by name", None, replication.by_name),
    "replicate-command": Work("Replicate between servers", None, replication.by_command),
    "index": Work("Build a Mango index", None, queries.mango_build, filled=False),
    "view": Work("Build a view", None, queries.view_build, filled=False),
    "find": Work("Find 10 rows by an index", None, queries.ten_rows),
}
