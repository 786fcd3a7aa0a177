"""Results as text, a line at a time, so that each shows as soon as it is measured."""

from statistics import median

from .results import Figure, Rate
from .works import WORKS

_TITLE_WIDTH = max(len(work.title) for work in WORKS.values())
_COLUMNS = {
    "Per second": 12,
    "Baseline": 10,
    "p99 ms": 8,
    "Anon/RSS MB": 13,
    "Ratio": 8,
    "Range": 15,
    "Target": 8,
}


def heading(subject: str) -> str:
    return f"\n{subject}\n{_line('Work', *_COLUMNS)}"


def rate_row(rate: Rate) -> str:
    trials, peak = rate.trials, rate.peak
    ratios = [trial.ratio for trial in trials]
    p99s = [trial.work.p99_ms for trial in trials if trial.work.p99_ms is not None]
    row = _line(
        rate.title,
        f"{median(trial.work.rate for trial in trials):,.0f}",
        f"{median(trial.baseline_rate for trial in trials):,.0f}",
        f"{median(p99s):.1f}" if p99s else "-",
        f"{peak.anonymous / 1e6:.0f}/{peak.total / 1e6:.0f}" if peak.total else "-",
        f"{rate.ratio:.4f}",
        f"{min(ratios):.3f}-{max(ratios):.3f}",
        "-" if rate.target is None else f"{rate.target:.2f}",
    )
    return row if rate.target is None else f"{row}  {_verdict(rate.ratio >= rate.target)}"


def figure_row(figure: Figure) -> str:
    row = f"{figure.title:<54}{figure.value:>9.2f} {figure.unit:<5}"
    if figure.limit is not None:
        row += f"  limit {figure.limit:g}  {_verdict(figure.value <= figure.limit)}"
    return f"{row}  ({figure.detail})" if figure.detail else row.rstrip()


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def _line(title: str, *cells: str) -> str:
    padded = map(str.rjust, cells, _COLUMNS.values())
    return title.ljust(_TITLE_WIDTH) + "".join(padded)
