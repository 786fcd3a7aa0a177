"""The names that `--workload` takes."""

from collections.abc import Callable, Iterator

from . import feeds, history, latency, lookups, merges, scale, sharing, startup
from .measure import Plan
from .results import Figure
from .works import WORKS

GROWTH: dict[str, Callable[[Plan], Iterator[Figure]]] = {
    "tenfold": scale.tenfold,
    "revisions": history.deep_write,
    "merge-size": merges.by_size,
    "latency": latency.under_work,
    "disk": history.disk,
    "startup": startup.until_up,
    "lookups": lookups.costs,
    "idle-feeds": feeds.idle,
    "member-sync": sharing.first_sync,
    "member-feeds": sharing.open_feeds,
}
GROUPS = {
    "targets": [name for name, work in WORKS.items() if work.has_target],
    "growth": list(GROWTH),
}
NAMES = [*GROUPS, *WORKS, *GROWTH]


def expand(names: list[str]) -> list[str]:
    return list(dict.fromkeys(each for name in names for each in GROUPS.get(name, [name])))
