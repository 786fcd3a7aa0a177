"""The database that workloads use: filling it, and checking what it holds."""

import random
from typing import Any

from .client import call
from .documents import document, document_id
from .errors import BenchmarkError

PATH = "/bench"
SAMPLE = 200
_BATCH = 1000


def fill(url: str, documents: int) -> None:
    call(url, "PUT", PATH)
    for start in range(0, documents, _BATCH):
        numbers = range(start, min(start + _BATCH, documents))
        batch = [{"_id": document_id(number), **document(number)} for number in numbers]
        call(url, "POST", f"{PATH}/_bulk_docs", {"docs": batch})
    _check_count(url, documents)


def count(url: str) -> int:
    return int(call(url, "GET", PATH)["doc_count"])


def document_path(number: int) -> str:
    return f"{PATH}/{document_id(number)}"


def check_filled(url: str, documents: int) -> None:
    """The database holds what `fill` writes, going by the count and a sample."""
    _check_count(url, documents)
    for number in random.Random(0).sample(range(documents), min(SAMPLE, documents)):
        check_document(call(url, "GET", document_path(number)), number)


def check_document(found: dict[str, Any], number: int) -> None:
    data = {key: value for key, value in found.items() if key not in ("_id", "_rev")}
    if data != document(number):
        raise BenchmarkError(f"document {found.get('_id')} is not what was written")


def _check_count(url: str, documents: int) -> None:
    if (stored := count(url)) != documents:
        raise BenchmarkError(f"{documents} documents were sent, but {stored} stored")
