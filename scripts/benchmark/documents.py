"""The documents that every workload uses: 1 KB each, all different, the same in every run."""

import json
import random
from typing import Any

DOCUMENT_BYTES = 1024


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
    return json.dumps(value, separators=(",", ":"))
