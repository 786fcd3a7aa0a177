"""Steady works: single documents, read and created by wrk."""

import random

from . import documents
from .client import call
from .documents import SAMPLE, document, document_id, encode
from .errors import BenchmarkError
from .measure import Plan, Turns
from .stage import Stage
from .wrk import CONNECTIONS, Request, replaying

# wrk reads every request before each slice, which must stay close in time to the others'.
_MAX_BODIES = 5_000


def random_read(plan: Plan, stage: Stage) -> Turns:
    numbers = random.Random(0).sample(range(plan.documents), plan.documents)
    yield from under_load(plan, stage, [Request("GET", f"/{document_id(n)}") for n in numbers])
    for database in stage.databases:
        database.check_filled(plan.documents)


def durable_create(plan: Plan, stage: Stage) -> Turns:
    numbers = range(min(plan.documents, _MAX_BODIES))
    before = [database.count() for database in stage.databases]
    answered = 0
    for done in under_load(
        plan, stage, [Request("POST", body=encode(document(n))) for n in numbers]
    ):
        answered += done.count
        yield done

    # When a slice ends, each connection may have one write that is stored but not answered.
    created = [each.count() - count for each, count in zip(stage.databases, before, strict=True)]
    if not answered <= sum(created) <= answered + CONNECTIONS * plan.slices:
        raise BenchmarkError(f"{answered} creates were answered, but {sum(created)} stored")
    for database, count in zip(stage.databases, created, strict=True):
        latest = f"/_changes?descending=true&include_docs=true&limit={min(SAMPLE, count)}"
        for change in call(database.urls[-1], "GET", latest)["results"]:
            documents.check(change["doc"], document(change["doc"]["number"]))


def under_load(plan: Plan, stage: Stage, requests: list[Request]) -> Turns:
    with replaying(stage.urls, requests, plan.slice_seconds) as one_slice:
        plan.calm_down()
        yield from plan.sliced(one_slice)
