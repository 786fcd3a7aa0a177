"""Behaviour that apps depend on, each case checked against CouchDB 3.5.0, in a classic database.

A `path` is relative to the database unless it starts with `/`. `expect` is a subset of the answer.
`save` keeps the values at some JSON Pointers, for later steps to name with `$`.
"""

import json
import re
from pathlib import Path
from urllib.parse import quote

import pytest
from jsonpointer import resolve_pointer
from yarl import URL

CASES = json.loads(Path(__file__).with_name("couchdb_cases.json").read_text())


def filled(value, saved):
    if isinstance(value, str):
        if value[1:] in saved and value.startswith("$"):
            return saved[value[1:]]
        return re.sub(r"\$(\w+)", lambda name: str(saved.get(name[1], name[0])), value)
    if isinstance(value, dict):
        return {key: filled(each, saved) for key, each in value.items()}
    return [filled(each, saved) for each in value] if isinstance(value, list) else value


def narrowed(answer, expected):
    """The answer without the fields that are not expected."""
    if isinstance(answer, dict) and isinstance(expected, dict):
        return {key: narrowed(answer[key], expected[key]) for key in expected if key in answer}
    if isinstance(answer, list) and isinstance(expected, list) and len(answer) == len(expected):
        return list(map(narrowed, answer, expected))
    return answer


def decoded(text, path):
    if re.search("feed=(continuous|eventsource)", path):
        lines = (line.removeprefix("data: ") for line in text.splitlines())
        return [json.loads(line) for line in lines if line.startswith("{")]
    try:
        return json.loads(text)
    except ValueError:
        return text


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
async def test_case(start_server, case):
    server, saved = await start_server(default_kind="classic"), {}
    await server.create_database("db")
    for step in case["steps"]:
        step = filled(step, saved)
        path = step["path"].replace("{db}", "db")
        path = quote(path if path.startswith("/") else f"/db/{path}", safe="/%?&=+")
        url = URL(server.url + path, encoded=True)
        body = json.dumps(step["body"]) if "body" in step else None
        headers = {"Content-Type": "application/json", **step.get("headers", {})}
        async with server.session.request(step["method"], url, data=body, headers=headers) as sent:
            answer = decoded(await sent.text(), path)
        assert sent.status == step["status"], (step, answer)
        if "expect" in step:
            assert narrowed(answer, step["expect"]) == step["expect"], step
        saved |= {name: resolve_pointer(answer, at) for name, at in step.get("save", {}).items()}
