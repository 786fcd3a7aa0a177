"""Queries, with the answers that CouchDB 3.5.0 gave. `*` stands for any text."""

import json
from pathlib import Path

import pytest

SCENES = json.loads(Path(__file__).with_name("couchdb_answers.json").read_text())


def masked(actual, recorded):
    """`actual`, with the recorded wildcards wherever they match."""
    if type(recorded) is str and recorded.endswith("*") and type(actual) is str:
        return recorded if actual.startswith(recorded[:-1]) else actual
    if type(recorded) is type(actual) is dict:
        return {key: masked(value, recorded.get(key)) for key, value in actual.items()}
    if type(recorded) is type(actual) is list and len(recorded) == len(actual):
        return list(map(masked, actual, recorded))
    return actual


@pytest.mark.parametrize("scene", SCENES)
async def test_the_answers_are_couchdbs(db, scene):
    for step in SCENES[scene]:
        path, recorded = step["path"].removeprefix("/$db/"), step["answer"]
        answer = await db.request(step["method"], path, step.get("body"))
        assert answer.status == recorded["status"], (step, answer)
        if step["method"] != "PUT" and path != "_bulk_docs":
            body = {key: answer[key] for key in recorded["body"]}
            assert masked(body, recorded["body"]) == recorded["body"], step
