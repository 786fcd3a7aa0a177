"""Results as text, a line at a time, so that each shows as soon as it is measured."""

from statistics import median

from .results import Figure, Rate

_TITLE_WIDTH = 24
_COLUMNS = {
    "Per second": 12,
    "p99 ms": 8,
    "Anon/RSS MB": 13,
    "Ratio": 8,
    "Range": 15,
    "Target": 8,
}


def heading(reference: str) -> str:
    return f"Ratios are to the rate of {reference}.\n\n{_line('', *_COLUMNS)}"


def rate_row(rate: Rate) -> str:
    trials, peak = rate.trials, rate.peak
    ratios = [trial.ratio for trial in trials]
    p99s = [trial.work.p99_ms for trial in trials if trial.work.p99_ms is not None]
    row = _line(
        f"  {rate.subject}",
        f"{median(trial.work.rate for trial in trials):,.0f}",
        f"{median(p99s):.1f}" if p99s else "-",
        f"{peak.anonymous / 1e6:.0f}/{peak.total / 1e6:.0f}" if peak.total else "-",
        f"{rate.ratio:.3g}",
        f"{min(ratios):.3g}-{max(ratios):.3g}",
        "-" if rate.target is None else f"{rate.target:g}",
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
