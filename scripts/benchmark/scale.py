"""The same works at ten times the documents."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from statistics import median

from . import bulk, memory
from .measure import Plan, Turns, in_turn
from .results import Figure
from .stage import Stage, staged
from .works import WORKS

_FACTOR = 10
_SLICES = 3
_MAX_COST = 1.5
_MAX_MEGABYTES = 300
# One database serves them all, so those that add to it come last.
_ORDER = ["bulk", "read", "changes", "pull", "replicate", "find", "view-rows", "view-sum"]
_ORDER += ["push", "merge", "create"]


def tenfold(plan: Plan) -> Iterator[Figure]:
    """Two servers take turns, one with each size."""
    small = replace(plan, slices=min(plan.slices, _SLICES), repetitions=1)
    plans = small, replace(small, documents=_FACTOR * plan.documents)
    with ExitStack() as stack:
        stages = [stack.enter_context(staged(plan.subject)) for _ in plans]
        peaks = [stack.enter_context(memory.watching(stage.site.pids)) for stage in stages]
        for name in _ORDER:
            before, after = map(_turns, (name, name), plans, stages)
            _, trials = in_turn(plan, before, [after])
            title = f"{WORKS[name].title}: cost at {plans[1].documents:,} documents"
            rates = median(t.baseline_rate for t in trials), median(t.work.rate for t in trials)
            detail = "{:,.0f} a second, then {:,.0f}".format(*rates)
            yield Figure(title, 1 / median(t.ratio for t in trials), "times", _MAX_COST, detail)
    for each, peak in zip(plans, peaks, strict=True):
        if peak.total:
            at = f"RSS at {each.documents:,} documents"
            yield Figure(f"Peak anonymous {at}", peak.anonymous / 1e6, "MB", _MAX_MEGABYTES)
            yield Figure(f"Peak total {at}", peak.total / 1e6, "MB")


def _turns(name: str, plan: Plan, stage: Stage) -> Turns:
    if name == "bulk":
        yield bulk.insert_into(plan, stage.databases)
    else:
        yield from WORKS[name].run(plan, stage)
