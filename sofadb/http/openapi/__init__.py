"""The API in OpenAPI 3.1.

`operations.toml` describes each route, and `components.toml` the parameters and schemas that they
share. Paths, methods and who may call them come from the router's own table.

The two files spell JSON Schemas in short:

    "string"   a JSON type, or "any"      "[X]"   an array of X       "X?"      X or null
    "Name"     a schema in components     "{X}"   an object of X's    "a|b|c"   one of these words

A table is an object with those fields, and a field whose name ends in `!` is required.
"""

import asyncio
import re
import tomllib
from collections.abc import Callable, Sequence
from http import HTTPStatus
from importlib.resources import files
from typing import TypeAlias

import msgspec

from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.http.gate import COOKIE
from sofadb.http.router import Handler, Route
from sofadb.jsontext import Object
from sofadb.service import Need
from sofadb.version import VERSION

_ABOUT = (
    "CouchDB's HTTP API, except that a write against an old revision is merged instead of refused. "
    "HEAD works wherever GET does. OpenAPI has no COPY, so that method is under `x-copy`. "
    "No login is needed on a server without admins, or for members' routes in a public database."
)
_LOGINS = {
    "basic": {"type": "http", "scheme": "basic"},
    "token": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"},
    "session": {"type": "apiKey", "in": "cookie", "name": COOKIE},
}
Shape: TypeAlias = str | Object


def handler(routes: Callable[[], Sequence[Route]]) -> Handler:
    """`routes` is called at the first request, since the table includes this handler."""
    description: Object = {}

    async def get(call: Call) -> Answer:
        if not description:
            description.update(await asyncio.to_thread(describe, routes()))
        return answers.json(description)

    return get


class Operation(msgspec.Struct, forbid_unknown_fields=True):
    summary: str
    answers: dict[str, Shape]
    takes: str = ""
    """Names of parameters, and of groups of them."""
    body: Shape | None = None
    tag: str = ""


def operations() -> dict[tuple[str, str], Operation]:
    """By method and path."""
    found = {}
    for tag, rows in _read("operations.toml").items():
        for name, row in rows.items():
            method, path = name.split()
            found[method, path] = msgspec.convert({**row, "tag": tag}, Operation)
    return found


def describe(routes: Sequence[Route]) -> Object:
    known, shared = operations(), _read("components.toml")
    paths: dict[str, Object] = {}
    for route in routes:
        if operation := known.get((route.method, route.path)):
            method = "x-copy" if route.method == "COPY" else route.method.lower()
            methods = paths.setdefault(route.path, {})
            methods[method] = _operation(route, operation, shared["groups"])
    return {
        "openapi": "3.1.0",
        "info": {"title": "SofaDB", "version": VERSION, "description": _ABOUT},
        "servers": [{"url": "."}],
        "paths": paths,
        "components": {
            "schemas": {name: schema(shape) for name, shape in shared["schemas"].items()},
            "parameters": {
                name: _parameter(name, place, *row)
                for place in ("path", "query", "header")
                for name, row in shared[place].items()
            },
            "responses": {"Error": {"description": "A refusal", "content": content("Error")}},
            "securitySchemes": _LOGINS,
        },
    }


def _operation(route: Route, operation: Operation, groups: dict[str, str]) -> Object:
    names = re.findall(r"{(\w+)}", route.path)
    names += [name for word in operation.takes.split() for name in groups.get(word, word).split()]
    responses = {status: _answer(status, shape) for status, shape in operation.answers.items()}
    words = re.findall(r"[a-z]+", route.path) or ["root"]
    described: Object = {
        "operationId": "_".join([route.method.lower(), *words]),
        "tags": [operation.tag],
        "summary": operation.summary,
        "description": f"Who may call it: {route.need.name.lower().replace('_', ' ')}.",
        "security": [] if route.need is Need.ANYONE else [*({name: []} for name in _LOGINS), {}],
        "parameters": [{"$ref": f"#/components/parameters/{name}"} for name in names],
        "responses": {**responses, "default": {"$ref": "#/components/responses/Error"}},
    }
    if operation.body is not None:
        described["requestBody"] = {"required": True, "content": content(operation.body)}
    return described


def _answer(status: str, shape: Shape) -> Object:
    answer = {"description": HTTPStatus(int(status)).phrase}
    return {**answer, "content": content(shape)} if shape else answer


def _parameter(name: str, place: str, shape: str, description: str, spelling: str = "") -> Object:
    return {
        "name": spelling or name,
        "in": place,
        "required": place == "path",
        "description": description,
        "schema": schema(shape),
    }


def _read(name: str) -> Object:
    return tomllib.loads(files("sofadb.http.openapi").joinpath(name).read_text("utf-8"))


def schema(shape: Shape) -> Object:
    if isinstance(shape, dict):
        fields = {name.removesuffix("!"): schema(inner) for name, inner in shape.items()}
        required = [name[:-1] for name in shape if name.endswith("!")]
        return {"type": "object", "properties": fields, "required": required}
    if shape.endswith("?"):
        return {"anyOf": [schema(shape[:-1]), {"type": "null"}]}
    if shape.startswith("["):
        return {"type": "array", "items": schema(shape[1:-1])}
    if shape.startswith("{"):
        return {"type": "object", "additionalProperties": schema(shape[1:-1])}
    if "|" in shape:
        return {"type": "string", "enum": shape.split("|")}
    if shape[0].isupper():
        return {"$ref": f"#/components/schemas/{shape}"}
    return {} if shape == "any" else {"type": shape}


def content(shape: Shape) -> Object:
    """A body. A media type stands for bytes of that type, and a table of them for a choice."""
    if isinstance(shape, str) and "/" in shape:
        return {shape: {}}
    if isinstance(shape, dict) and any("/" in name for name in shape):
        return {media: {"schema": schema(inner)} for media, inner in shape.items()}
    return {"application/json": {"schema": schema(shape)}}
