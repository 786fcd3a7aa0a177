"""Building indexes, and queries whose cost should not depend on the size of the database."""

import random
from collections.abc import Callable
from itertools import product
from typing import Any

from . import documents
from .client import call
from .documents import SAMPLE, document, document_id, encode
from .errors import BenchmarkError
from .load import under_load
from .measure import Measurement, Plan, Turns, timed
from .stage import Database, Stage, fill
from .wrk import Request

VIEW_PATH = "/_design/bench/_view/numbers"
_ROWS = 10
_QUERIES = 20_000
_VIEW = {"map": "function (doc) { emit(doc.number, 1) }", "reduce": "_sum"}


def mango_build(plan: Plan, stage: Stage) -> Turns:
    return (_build(plan, stage, build_mango) for _ in range(plan.repetitions))


def view_build(plan: Plan, stage: Stage) -> Turns:
    return (_build(plan, stage, build_view) for _ in range(plan.repetitions))


def ten_rows(plan: Plan, stage: Stage) -> Turns:
    firsts = _firsts(plan)
    for database in stage.databases:
        build_mango(database, plan.documents)
    yield from under_load(
        plan, stage, [Request("POST", "/_find", encode(_query(n))) for n in firsts]
    )
    for url, first in product(stage.urls, firsts[:SAMPLE]):
        _check_query(url, first, plan.documents)


def view_rows(plan: Plan, stage: Stage) -> Turns:
    def expected(first: int) -> list[dict[str, Any]]:
        numbers = range(first, min(first + _ROWS, plan.documents))
        return [{"id": document_id(number), "key": number, "value": 1} for number in numbers]

    return _from_view(plan, stage, f"reduce=false&limit={_ROWS}&startkey=", expected)


def view_sum(plan: Plan, stage: Stage) -> Turns:
    return _from_view(
        plan, stage, "startkey=", lambda n: [{"key": None, "value": plan.documents - n}]
    )


def _from_view(
    plan: Plan, stage: Stage, query: str, expected: Callable[[int], list[dict[str, Any]]]
) -> Turns:
    paths = {first: f"{VIEW_PATH}?{query}{first}" for first in _firsts(plan)}
    for database in stage.databases:
        build_view(database, plan.documents)
    yield from under_load(plan, stage, [Request("GET", path) for path in paths.values()])
    for url, first in product(stage.urls, list(paths)[:SAMPLE]):
        if (rows := call(url, "GET", paths[first])["rows"]) != expected(first):
            raise BenchmarkError(f"{paths[first]} gave {rows!s:.200}")


def _firsts(plan: Plan) -> list[int]:
    rng = random.Random(0)
    return [rng.randrange(max(1, plan.documents - _ROWS)) for _ in range(_QUERIES)]


def build_mango(database: Database, count: int) -> None:
    call(database.admin_url, "POST", "/_index", {"index": {"fields": ["number"]}})
    _check_query(database.urls[0], max(0, count - _ROWS), count)


def _build(plan: Plan, stage: Stage, build: Callable[[Database, int], None]) -> Measurement:
    """Timed from defining the index to the first answer from it, on one fresh database."""
    count, database = plan.documents, stage.new_databases()[0]
    fill([database], count)
    plan.calm_down()
    return Measurement(count, timed(build, database, count)[1])


def build_view(database: Database, count: int) -> None:
    if not call(database.admin_url, "GET", "/_all_docs?key=%22_design/bench%22")["rows"]:
        call(database.admin_url, "PUT", "/_design/bench", {"views": {"numbers": _VIEW}})
    rows = call(database.urls[0], "GET", VIEW_PATH)["rows"]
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
