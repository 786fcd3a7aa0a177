"""Building indexes, and a query whose cost should not depend on the size of the database."""

import random
import time
from collections.abc import Callable
from typing import Any

from . import database, processes
from .client import call
from .documents import encode
from .errors import BenchmarkError
from .load import under_load
from .measure import Measurement, Plan, Result
from .memory import Peaks
from .wrk import Request

_ROWS = 10
_QUERIES = 20_000
_FIND = f"{database.PATH}/_find"
_VIEW = {"map": "function (doc) { emit(doc.number, 1) }", "reduce": "_sum"}
_BUILD_SECONDS = 3600


def mango_build(plan: Plan) -> Result:
    return _builds(plan, _build_mango)


def view_build(plan: Plan) -> Result:
    return _builds(plan, _build_view)


def ten_rows(plan: Plan) -> Result:
    rng = random.Random(0)
    firsts = [rng.randrange(max(1, plan.documents - _ROWS)) for _ in range(_QUERIES)]
    with processes.empty_sofadb() as server:
        database.fill(server.url, plan.documents)
        _build_mango(server.url, plan.documents)
        requests = (Request("POST", _FIND, encode(_query(first))) for first in firsts)
        result = under_load(plan, server, requests)
        for first in firsts[: database.SAMPLE]:
            _check_query(server.url, first, plan.documents)
    return result


def _builds(plan: Plan, build: Callable[[str, int], None]) -> Result:
    """Timed from defining the index to the first answer from it, on a fresh server each time."""
    peaks, trials = Peaks(), []

    def timed() -> Measurement:
        began = time.perf_counter()
        build(server.url, plan.documents)
        return Measurement(plan.documents, time.perf_counter() - began)

    for _ in range(plan.repetitions):
        with processes.empty_sofadb() as server:
            database.fill(server.url, plan.documents)
            with peaks.watching("server", server.pid):
                trials.append(plan.bracket(timed))
    return Result(trials, peaks.bytes)


def _build_mango(url: str, documents: int) -> None:
    call(url, "POST", f"{database.PATH}/_index", {"index": {"fields": ["number"]}})
    _check_query(url, max(0, documents - _ROWS), documents)


def _build_view(url: str, documents: int) -> None:
    design = f"{database.PATH}/_design/bench"
    call(url, "PUT", design, {"views": {"numbers": _VIEW}})
    rows = call(url, "GET", f"{design}/_view/numbers", seconds=_BUILD_SECONDS)["rows"]
    if rows != [{"key": None, "value": documents}]:
        raise BenchmarkError(f"the view should count {documents} documents, but gave {rows}")


def _query(first: int) -> dict[str, Any]:
    return {"selector": {"number": {"$gte": first}}, "limit": _ROWS, "allow_fallback": False}


def _check_query(url: str, first: int, documents: int) -> None:
    docs = call(url, "POST", _FIND, _query(first), seconds=_BUILD_SECONDS)["docs"]
    numbers = range(first, min(first + _ROWS, documents))
    if len(docs) != len(numbers):
        raise BenchmarkError(f"a query should find {len(numbers)} documents, but found {len(docs)}")
    for doc, number in zip(docs, numbers, strict=True):
        database.check_document(doc, number)
