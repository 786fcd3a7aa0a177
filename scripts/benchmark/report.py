"""The table of results, a line at a time, so that each shows as soon as it is measured."""

from .documents import DOCUMENT_BYTES
from .workloads import Size, Workload
from .wrk import CONNECTIONS, Measurement


def heading(size: Size) -> str:
    return (
        f"{size.documents:,} documents of {DOCUMENT_BYTES:,} bytes, "
        f"{CONNECTIONS} connections, {size.seconds} s a workload\n\n"
        f"{'Work':<16}{'Per second':>12}{'p99 ms':>9}{'Ratio':>8}{'Target':>8}"
    )


def baseline_row(baseline: Measurement) -> str:
    return _figures("Empty handler", baseline, ratio=1)


def workload_row(workload: Workload, measurement: Measurement, baseline: Measurement) -> str:
    ratio = measurement.rate / baseline.rate
    verdict = "met" if ratio >= workload.target else "MISSED"
    return f"{_figures(workload.title, measurement, ratio)}{workload.target:>8.2f}  {verdict}"


def _figures(title: str, measurement: Measurement, ratio: float) -> str:
    return f"{title:<16}{measurement.rate:>12,.0f}{measurement.p99_ms:>9.1f}{ratio:>8.3f}"
