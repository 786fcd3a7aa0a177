"""What is measured. Each workload starts fresh servers, and checks their answers."""

from collections.abc import Callable
from dataclasses import dataclass

from . import contention, load, queries, replication
from .measure import Plan, Result


@dataclass(frozen=True)
class Workload:
    title: str
    target: float | None  # as a share of the baseline's rate
    run: Callable[[Plan], Result]


WORKLOADS = {
    "read": Workload("Random read", 0.7, load.random_read),
    "create": Workload("Durable create", 0.3, load.durable_create),
    "merge": Workload("Read, edit and write one document", 0.17, contention.plain),
    "script": Workload("The same, with a merge script", None, contention.scripted),
    "replicate": Workload("Replicate to an empty database", 0.4, replication.to_empty_database),
    "index": Workload("Build a Mango index", None, queries.mango_build),
    "view": Workload("Build a view", None, queries.view_build),
    "find": Workload("Find 10 rows by an index", None, queries.ten_rows),
}
