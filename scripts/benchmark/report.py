"""The table of results, a workload at a time, so that each shows as soon as it is measured."""

from statistics import median

from .documents import DOCUMENT_BYTES
from .measure import Plan, Result
from .workloads import WORKLOADS, Workload
from .wrk import CONNECTIONS

_TITLE_WIDTH = max(len(workload.title) for workload in WORKLOADS.values())


def heading(plan: Plan) -> str:
    columns = _line("Work", "Per second", "Baseline", "p99 ms", "Ratio", "Range", "Target")
    return (
        f"{plan.documents:,} documents of {DOCUMENT_BYTES:,} bytes, {CONNECTIONS} connections\n"
        f"Medians over slices ({plan.slices} of {plan.slice_seconds:g} s) "
        f"or repetitions ({plan.repetitions}); the baseline is an empty handler\n\n{columns}"
    )


def rows(workload: Workload, result: Result) -> str:
    trials = result.trials
    ratios = [trial.ratio for trial in trials]
    p99s = [trial.work.p99_ms for trial in trials if trial.work.p99_ms is not None]
    figures = _line(
        workload.title,
        f"{median(trial.work.rate for trial in trials):,.0f}",
        f"{median(trial.baseline_rate for trial in trials):,.0f}",
        f"{median(p99s):.1f}" if p99s else "-",
        f"{median(ratios):.3f}",
        f"{min(ratios):.3f}-{max(ratios):.3f}",
        "-" if workload.target is None else f"{workload.target:.2f}",
    )
    if workload.target is not None:
        figures += "  met" if median(ratios) >= workload.target else "  MISSED"
    peaks = ", ".join(
        f"{role} {peak / 2**20:,.1f} MiB" for role, peak in sorted(result.peak_bytes.items())
    )
    return f"{figures}\n  peak RssAnon: {peaks or 'not available on this system'}"


def _line(title: str, rate: str, base: str, p99: str, ratio: str, span: str, target: str) -> str:
    return f"{title:<{_TITLE_WIDTH}}{rate:>12}{base:>10}{p99:>8}{ratio:>7}{span:>13}{target:>8}"
