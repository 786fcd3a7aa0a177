"""The documents that every workload uses: 1 KB each, all different, the same in every run."""

import random
from functools import cache
from typing import Any

import msgspec

from .errors import BenchmarkError

DOCUMENT_BYTES = 1024
SAMPLE = 200
_BATCH = 1000


def document_id(number: int) -> str:
    return f"doc-{number:08}"


def document(number: int) -> dict[str, Any]:
    """An order, with nested fields to parse and random text that does not compress away."""
    rng = random.Random(number)
    order = {
        "number": number,
        "paid": rng.random() < 0.5,
        "customer": {"name": rng.randbytes(8).hex(), "street": rng.randbytes(12).hex()},
        "tags": [rng.randbytes(3).hex() for _ in range(4)],
        "lines": [
            {"sku": rng.randbytes(5).hex(), "qty": rng.randint(1, 9), "cents": rng.randrange(9999)}
            for _ in range(5)
        ],
        "note": "",
    }
    room = DOCUMENT_BYTES - len(encode(order))
    return order | {"note": rng.randbytes(room).hex()[:room]}


def encode(value: object) -> str:
    return msgspec.json.encode(value).decode()


def batches(documents: int) -> list[bytes]:
    """The bodies for `_bulk_docs`, encoded beforehand so that sending them costs little."""
    return [_batch(start, min(start + _BATCH, documents)) for start in range(0, documents, _BATCH)]


def sample(documents: int) -> list[int]:
    return random.Random(0).sample(range(documents), min(SAMPLE, documents))


def check(found: dict[str, Any], data: dict[str, Any]) -> None:
    if {key: value for key, value in found.items() if key not in ("_id", "_rev")} != data:
        raise BenchmarkError(f"document {found.get('_id')} is not what was written")


@cache
def _batch(start: int, stop: int) -> bytes:
    docs = [{"_id": document_id(number), **document(number)} for number in range(start, stop)]
    return msgspec.json.encode({"docs": docs})
