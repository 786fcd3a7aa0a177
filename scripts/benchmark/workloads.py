"""What is measured. Each workload gets a fresh server, and checks its answers."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .client import call
from .documents import document, document_id, encode
from .errors import BenchmarkError
from .wrk import CONNECTIONS, Measurement, Request, replay

_DATABASE = "/bench"
_BATCH = 1000
_SAMPLE = 200


@dataclass(frozen=True)
class Size:
    documents: int
    seconds: int


@dataclass(frozen=True)
class Workload:
    title: str
    target: float  # as a share of the baseline's rate
    run: Callable[[str, Size], Measurement]


def empty_handler(url: str, size: Size) -> Measurement:
    return replay(url, [Request("GET", "/")], size.seconds)


def random_read(url: str, size: Size) -> Measurement:
    _fill(url, size.documents)
    numbers = random.Random(0).sample(range(size.documents), size.documents)
    reads = [Request("GET", f"{_DATABASE}/{document_id(number)}") for number in numbers]
    measurement = replay(url, reads, size.seconds)

    for number, read in zip(numbers[:_SAMPLE], reads, strict=False):
        _check_document(call(url, read.method, read.path), number)
    return measurement


def durable_create(url: str, size: Size) -> Measurement:
    _fill(url, size.documents)
    creates = (Request("POST", _DATABASE, encode(document(n))) for n in range(size.documents))
    measurement = replay(url, creates, size.seconds)

    # When wrk stops, each connection may have one write that is stored but not yet answered.
    created = call(url, "GET", _DATABASE)["doc_count"] - size.documents
    if not measurement.answers <= created <= measurement.answers + CONNECTIONS:
        raise BenchmarkError(f"{measurement.answers} creates were answered, but {created} stored")
    latest = f"{_DATABASE}/_changes?descending=true&include_docs=true&limit={_SAMPLE}"
    for change in call(url, "GET", latest)["results"]:
        _check_document(change["doc"], change["doc"]["number"])
    return measurement


WORKLOADS = {
    "read": Workload("Random read", 0.7, random_read),
    "create": Workload("Durable create", 0.3, durable_create),
}


def _fill(url: str, documents: int) -> None:
    call(url, "PUT", _DATABASE)
    for start in range(0, documents, _BATCH):
        numbers = range(start, min(start + _BATCH, documents))
        batch = [{"_id": document_id(number), **document(number)} for number in numbers]
        call(url, "POST", f"{_DATABASE}/_bulk_docs", {"docs": batch})
    stored = call(url, "GET", _DATABASE)["doc_count"]
    if stored != documents:
        raise BenchmarkError(f"{documents} documents were loaded, but {stored} stored")


def _check_document(found: dict[str, Any], number: int) -> None:
    data = {key: value for key, value in found.items() if key not in ("_id", "_rev")}
    if data != document(number):
        raise BenchmarkError(f"document {found.get('_id')} is not what was written")
