"""Requests that need few rows, each against a simpler one that reads about as many."""

from collections.abc import Iterator
from statistics import median
from typing import Any

from .client import call
from .documents import document_id
from .errors import BenchmarkError
from .measure import Plan, timed
from .queries import VIEW_PATH, build_mango, build_view
from .results import Figure
from .stage import staged

_FACTOR = 5
_TRIES = 9
_BATCH = 1000

_Request = tuple[str, object, list[str]]
"""A path, a body to post or None, and the ids that the answer must list."""


def costs(plan: Plan) -> Iterator[Figure]:
    count = _FACTOR * plan.documents
    with staged(plan.subject, count) as stage:
        [database], [url] = stage.databases, stage.urls
        build_mango(database, count)
        build_view(database, count)
        numbers = [count // 3, count - 1]
        both, last = list(map(document_id, numbers)), [document_id(count - 1)]

        def compare(title: str, request: _Request, simpler: _Request) -> Figure:
            (first, own), (_, other) = _seconds(url, request), _seconds(url, simpler)
            detail = f"{1000 * own:.2f} ms against {1000 * other:.2f}; {1000 * first:.1f} at first"
            return Figure(title, own / other, "times", detail=detail)

        def find(selector: dict[str, Any], ids: list[str]) -> _Request:
            return "/_find", {"selector": selector}, ids

        for field, values in ("_id", both), ("number", numbers):
            one, either = find({field: values[1]}, last), [{field: value} for value in values]
            yield compare(f"$in on {field}, against $eq", find({field: {"$in": values}}, both), one)
            yield compare(f"$or on {field}, against $eq", find({"$or": either}, both), one)

        chosen, start = ("/_changes?filter=_doc_ids", {"doc_ids": both}, both), "/_changes?limit=2"
        yield compare(
            "_changes with doc_ids, against limit=2", chosen, (start, None, _ids(url, start, None))
        )
        skip = f"limit=1&skip={count - 1}"
        in_view = f"{VIEW_PATH}?reduce=false&{skip}", None, last
        ours = f"/_all_docs?startkey=%22doc%22&{skip}", None, last
        yield compare("skip in _all_docs, against a view", ours, in_view)

        _delete_all_but_last(url, count)
        direct = f"/_all_docs?limit=1&startkey=%22{last[0]}%22", None, last
        behind = "/_all_docs?limit=1&startkey=%22doc%22", None, last
        yield compare("_all_docs behind tombstones, against past them", behind, direct)


def _seconds(url: str, request: _Request) -> tuple[float, float]:
    """The first time, and the median."""
    path, body, expected = request
    tries = [timed(_ids, url, path, body) for _ in range(_TRIES)]
    if any(sorted(ids) != sorted(expected) for ids, _ in tries):
        raise BenchmarkError(f"{path} should list {expected}, but listed {tries[0][0]}")
    return tries[0][1], median(seconds for _, seconds in tries)


def _ids(url: str, path: str, body: object) -> list[str]:
    answer = call(url, "GET" if body is None else "POST", path, body)
    rows = answer.get("docs") or answer.get("rows") or answer.get("results") or []
    return [row.get("id") or row["_id"] for row in rows]


def _delete_all_but_last(url: str, count: int) -> None:
    for start in range(0, count - 1, _BATCH):
        keys = list(map(document_id, range(start, min(start + _BATCH, count - 1))))
        rows = call(url, "POST", "/_all_docs", {"keys": keys})["rows"]
        docs = [{"_id": row["id"], "_rev": row["value"]["rev"], "_deleted": True} for row in rows]
        call(url, "POST", "/_bulk_docs", {"docs": docs})
