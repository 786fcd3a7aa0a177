"""Steady workloads: requests from wrk to one server."""

import random
from collections.abc import Iterable

from . import database, processes
from .client import call
from .documents import document, encode
from .errors import BenchmarkError
from .measure import Plan, Result
from .memory import Peaks
from .wrk import CONNECTIONS, Request, replaying

# wrk reads every request before each slice, which must stay close in time to the baseline's.
_MAX_BODIES = 20_000


def random_read(plan: Plan) -> Result:
    numbers = random.Random(0).sample(range(plan.documents), plan.documents)
    reads = (Request("GET", database.document_path(number)) for number in numbers)
    with processes.empty_sofadb() as server:
        database.fill(server.url, plan.documents)
        result = under_load(plan, server, reads)
        database.check_filled(server.url, plan.documents)
    return result


def durable_create(plan: Plan) -> Result:
    numbers = range(min(plan.documents, _MAX_BODIES))
    creates = (Request("POST", database.PATH, encode(document(number))) for number in numbers)
    with processes.empty_sofadb() as server:
        database.fill(server.url, plan.documents)
        result = under_load(plan, server, creates)

        # When a slice ends, each connection may have one write that is stored but not answered.
        answered = sum(trial.work.count for trial in result.trials)
        created = database.count(server.url) - plan.documents
        if not answered <= created <= answered + CONNECTIONS * plan.slices:
            raise BenchmarkError(f"{answered} creates were answered, but {created} stored")
        latest = f"_changes?descending=true&include_docs=true&limit={database.SAMPLE}"
        for change in call(server.url, "GET", f"{database.PATH}/{latest}")["results"]:
            database.check_document(change["doc"], change["doc"]["number"])
    return result


def under_load(plan: Plan, server: processes.Server, requests: Iterable[Request]) -> Result:
    peaks = Peaks()
    with (
        replaying(server.url, requests, plan.slice_seconds) as one_slice,
        peaks.watching("server", server.pid),
    ):
        trials = plan.alternate(one_slice)
    return Result(trials, peaks.bytes)
