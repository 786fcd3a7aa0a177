"""Reading several ranges of keys as one."""

from collections.abc import AsyncIterator, Iterable

from sofadb.storage.contract import Reader, Row, pages

Range = tuple[bytes, bytes, bytes]
"""A prefix, and the start and stop of what follows it."""


async def union(
    reader: Reader, ranges: Iterable[Range], reverse: bool, size: int
) -> AsyncIterator[list[tuple[bytes, list[bytes]]]]:
    """Each key without its prefix, once and in order, with its values from all the ranges."""
    sources = {
        prefix: pages(reader, prefix + start, prefix + stop, reverse, size)
        for prefix, start, stop in ranges
    }
    waiting: dict[bytes, list[Row]] = {}
    while True:
        for prefix, source in list(sources.items()):
            if waiting.get(prefix):
                continue
            if rows := await anext(source, None):
                waiting[prefix] = sorted((key[len(prefix) :], value) for key, value in rows)
            else:
                del sources[prefix]
        if not sources:
            return
        # Past the end of any one page, that range may still have keys to come.
        edges = [waiting[prefix][0 if reverse else -1][0] for prefix in sources]
        edge, found = max(edges) if reverse else min(edges), dict[bytes, list[bytes]]()
        for prefix in sources:
            rows = waiting[prefix]
            ready = [row for row in rows if (row[0] >= edge if reverse else row[0] <= edge)]
            waiting[prefix] = rows[: len(rows) - len(ready)] if reverse else rows[len(ready) :]
            for key, value in ready:
                found.setdefault(key, []).append(value)
        yield sorted(found.items(), reverse=reverse)
