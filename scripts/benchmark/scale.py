"""The same works at ten times the documents."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from . import bulk, memory
from .measure import Plan
from .results import Figure
from .stage import staged
from .works import WORKS

_FACTOR = 10
_SLICES = 3
_MAX_COST = 1.5
_MAX_MEGABYTES = 300
# One database serves them all, so those that add to it come last.
_ORDER = ["read", "changes", "replicate", "find", "merge", "create"]


def tenfold(plan: Plan) -> Iterator[Figure]:
    small = replace(plan, slices=min(plan.slices, _SLICES), repetitions=1)
    large = replace(small, documents=_FACTOR * plan.documents)
    (before, small_peak), (after, large_peak) = _ratios(small), _ratios(large)
    for name, ratio in before.items():
        title = f"{WORKS[name].title}: cost at {large.documents:,} documents"
        detail = f"ratio {ratio:.3f}, then {after[name]:.3f}"
        yield Figure(title, ratio / after[name], "times", _MAX_COST, detail)
    for count, peak in (small.documents, small_peak), (large.documents, large_peak):
        if peak.total:
            for kind, size in ("anonymous", peak.anonymous), ("total", peak.total):
                title = f"Peak {kind} RSS at {count:,} documents"
                yield Figure(title, size / 1e6, "MB", _MAX_MEGABYTES)


def _ratios(plan: Plan) -> tuple[dict[str, float], memory.Peak]:
    with staged(plan.subject) as stage, memory.watching(stage.site.pids) as peak:
        ratios = {"bulk": bulk.insert_into(plan, stage.databases).ratio}
        for name in _ORDER:
            ratios[name] = median(trial.ratio for trial in WORKS[name].run(plan, stage))
    return ratios, peak
