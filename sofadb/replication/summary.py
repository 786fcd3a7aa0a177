"""What a replication did."""

import msgspec

from sofadb.wire.exchange import Result

MAX_FAILURES = 1000


class Failure(msgspec.Struct, frozen=True):
    id: str
    error: str
    reason: str


class Summary(msgspec.Struct):
    """What a replication did: how many documents were `ok`, `merged`, `deleted` or `failed`.

    `conflicts` counts those of the merged that clashed, and `failures` lists the failed, each with
    its `id`, `error` and `reason`. Those that the target already had are in no count.
    """

    ok: int = 0
    merged: int = 0
    conflicts: int = 0
    """Of the merged, those in which values clashed and were kept as entries."""
    deleted: int = 0
    """Not written, because they lost to a delete."""
    failed: int = 0
    failures: list[Failure] = []
    """The first thousand of the failed."""


class Tally:
    """Keeps a summary, in which a failure stands only until the document gets through."""

    def __init__(self) -> None:
        self._counts = Summary()
        self.failures: dict[str, Failure] = {}
        self.unnamed_failures = 0

    def count(self, result: Result) -> None:
        counts = self._counts
        self.failures.pop(result.id, None)
        if result.status == "ok":
            counts.ok += 1
        elif result.status == "merged":
            counts.merged += 1
            counts.conflicts += bool(result.clashes)
        elif result.status == "deleted":
            counts.deleted += 1
        elif len(self.failures) < MAX_FAILURES:
            self.failures[result.id] = Failure(result.id, result.status, result.reason or "")
        else:
            self.unnamed_failures += 1

    def summary(self) -> Summary:
        failed = len(self.failures) + self.unnamed_failures
        return msgspec.structs.replace(
            self._counts, failed=failed, failures=[*self.failures.values()]
        )
