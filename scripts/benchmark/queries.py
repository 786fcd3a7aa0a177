"""Building indexes, and a query whose cost should not depend on the size of the database."""

import random
from collections.abc import Callable
from typing import Any

from . import documents
from .client import call
from .documents import SAMPLE, document, encode
from .errors import BenchmarkError
from .load import under_load
from .measure import Measurement, Plan, Trial, timed
from .stage import Database, Stage, fill
from .wrk import Request

_ROWS = 10
_QUERIES = 20_000
_VIEW = {"map": "function (doc) { emit(doc.number, 1) }", "reduce": "_sum"}


def mango_build(plan: Plan, stage: Stage) -> list[Trial]:
    return [_build(plan, stage, build_mango) for _ in range(plan.repetitions)]


def view_build(plan: Plan, stage: Stage) -> list[Trial]:
    return [_build(plan, stage, _build_view) for _ in range(plan.repetitions)]


def ten_rows(plan: Plan, stage: Stage) -> list[Trial]:
    rng = random.Random(0)
    firsts = [rng.randrange(max(1, plan.documents - _ROWS)) for _ in range(_QUERIES)]
    for database in stage.databases:
        build_mango(database, plan.documents)
    trials = under_load(plan, stage, [Request("POST", "/_find", encode(_query(n))) for n in firsts])
    for url in stage.urls:
        for first in firsts[:SAMPLE]:
            _check_query(url, first, plan.documents)
    return trials


def build_mango(database: Database, count: int) -> None:
    call(database.admin_url, "POST", "/_index", {"index": {"fields": ["number"]}})
    _check_query(database.urls[0], max(0, count - _ROWS), count)


def _build(plan: Plan, stage: Stage, build: Callable[[Database, int], None]) -> Trial:
    """Timed from defining the index to the first answer from it, on one fresh database."""
    count, database = plan.documents, stage.new_databases()[0]
    fill([database], count)
    return plan.bracket(lambda: Measurement(count, timed(build, database, count)[1]))


def _build_view(database: Database, count: int) -> None:
    call(database.admin_url, "PUT", "/_design/bench", {"views": {"numbers": _VIEW}})
    rows = call(database.urls[0], "GET", "/_design/bench/_view/numbers")["rows"]
    if rows != [{"key": None, "value": count}]:
        raise BenchmarkError(f"the view should count {count} documents, but gave {rows}")


def _query(first: int) -> dict[str, Any]:
    # The sort makes a server refuse the query if it would have to do without the index.
    return {"selector": {"number": {"$gte": first}}, "sort": ["number"], "limit": _ROWS}


def _check_query(url: str, first: int, count: int) -> None:
    docs = call(url, "POST", "/_find", _query(first))["docs"]
    numbers = range(first, min(first + _ROWS, count))
    if len(docs) != len(numbers):
        raise BenchmarkError(f"a query should find {len(numbers)} documents, but found {len(docs)}")
    for doc, number in zip(docs, numbers, strict=True):
        documents.check(doc, document(number))
