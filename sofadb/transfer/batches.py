"""Grouping rows into requests."""

from collections.abc import Iterator

from sofadb.errors import SofaError
from sofadb.transfer.readers.rows import Read, Row

_ROWS = 500
_SIZE = 2 << 20


def batches(rows: Iterator[Read]) -> Iterator[list[Read]]:
    """No batch has an id twice, so a row is always compared with what the earlier ones wrote."""
    batch: list[Read] = []
    ids: set[str | None] = set()
    size = 0
    try:
        for row in rows:
            doc_id, own = (row.doc.get("_id"), row.size) if isinstance(row, Row) else (None, 0)
            if batch and (len(batch) == _ROWS or size + own > _SIZE or (doc_id and doc_id in ids)):
                yield batch
                batch, ids, size = [], set(), 0
            batch.append(row)
            ids.add(doc_id)
            size += own
    except SofaError:
        # The rows above the place where a file breaks still go in.
        if batch:
            yield batch
        raise
    if batch:
        yield batch
