"""The works whose rates are compared between servers. Each checks the answers that it gets."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from . import bulk, contention, devices, feeds, load, memory, queries, replication
from .measure import Measurement, Plan, Turns, in_turn
from .results import Rate
from .sites import LEVELDB, Subject
from .stage import Stage, staged


@dataclass(frozen=True)
class Work:
    title: str
    run: Callable[[Plan, Stage], Turns]
    steady: bool  # it goes on for a slice of time, and is not done once through
    filled: bool = True  # it starts with the documents in place
    has_target: bool = True
    merging_target: float | None = None  # on LevelDB, instead of the subject's own

    def measure(
        self,
        plan: Plan,
        subjects: Sequence[Subject],
        baseline: Callable[[], Measurement] | None = None,
    ) -> list[Rate]:
        """Against the first subject; or against a `baseline`, and then with no targets."""
        with ExitStack() as stack:
            turns, peaks = [], []
            for subject in subjects:
                stage = stack.enter_context(staged(subject, plan.documents if self.filled else 0))
                peaks.append(stack.enter_context(memory.watching(stage.site.pids)))
                turns.append(self.run(replace(plan, subject=subject), stage))
            plan.calm_down()
            if baseline:
                count = plan.slices if self.steady else plan.repetitions
                trials = in_turn(plan, (baseline() for _ in range(count)), turns)[1:]
            else:
                trials = in_turn(plan, turns[0], turns[1:])
        return [
            Rate(subject.name, self.title, None if baseline else self._target(subject), own, peak)
            for subject, own, peak in zip(subjects, trials, peaks, strict=True)
        ]

    def _target(self, subject: Subject) -> float | None:
        if self.merging_target and subject.name == LEVELDB.name:
            return self.merging_target
        return subject.target if self.has_target else None


WORKS = {
    "push": Work("Devices push", devices.push, steady=False, filled=False),
    "pull": Work("Devices pull", devices.pull, steady=False),
    "view-sum": Work("A view's range, summed", queries.view_sum, steady=True),
    "view-rows": Work("A view, 10 rows", queries.view_rows, steady=True),
    "view": Work("Build a view", queries.view_build, steady=False, filled=False),
    "find": Work("Find 10 rows", queries.ten_rows, steady=True),
    "bulk": Work("Bulk insert", bulk.insert, steady=False, filled=False),
    "create": Work("Durable create", load.durable_create, steady=True),
    "replicate": Work("Replicate", replication.by_url, steady=False),
    "read": Work("Random read", load.random_read, steady=True),
    "changes": Work("Changes with documents", bulk.changes, steady=False),
    "feeds": Work("Rows to 200 live feeds", feeds.live, steady=False, filled=False),
    "merge": Work("Edits to one document", contention.plain, steady=True, merging_target=100),
    "script": Work("The same, with a script", contention.scripted, steady=True, has_target=False),
    "replicate-local": Work(
        "Replicate by name", replication.by_name, steady=False, has_target=False
    ),
    "replicate-command": Work(
        "Replicate by command", replication.by_command, steady=False, has_target=False
    ),
    "index": Work(
        "Build a Mango index", queries.mango_build, steady=False, filled=False, has_target=False
    ),
}
