"""What a merge costs as documents grow."""

from collections.abc import Iterator
from statistics import median

import msgspec

from . import documents
from .client import call, send
from .documents import document, document_id
from .measure import Plan, timed
from .results import Figure
from .stage import staged

MEGABYTE = 1000  # in orders


class Race:
    """Two edits to different orders in one document, from the same revision."""

    def __init__(self, url: str, name: str, orders: int) -> None:
        self._url, self._path = url, f"/{name}"
        base = {document_id(number): document(number) for number in range(orders)}
        first, last = (
            {document_id(number): document(number) | {"note": "edited"}}
            for number in (0, orders - 1)
        )
        self._rev = call(url, "PUT", self._path, base)["rev"]
        call(url, "PUT", f"{self._path}?rev={self._rev}", base | first)
        self._stale, self._merged = msgspec.json.encode(base | last), base | first | last

    def merge(self) -> None:
        """Send the second edit, which is stale."""
        send(self._url, "PUT", f"{self._path}?rev={self._rev}", self._stale)

    def check(self) -> None:
        documents.check(call(self._url, "GET", self._path), self._merged)


def by_size(plan: Plan) -> Iterator[Figure]:
    seconds: dict[int, list[float]] = {MEGABYTE: [], MEGABYTE // 10: []}
    with staged(plan.subject) as stage:
        for turn in range(plan.slices):
            for orders, taken in seconds.items():
                race = Race(stage.urls[0], f"race-{orders}-{turn}", orders)
                taken.append(timed(race.merge)[1])
                race.check()
    large, small = map(median, seconds.values())
    detail = f"{1000 * large:.1f} ms against {1000 * small:.1f} ms"
    yield Figure("A merge of 1 MB against 100 KB", large / small, "times", detail=detail)
