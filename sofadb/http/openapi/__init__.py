"""The API in OpenAPI 3.1.

`operations.toml` describes each route, and `components.toml` the parameters and schemas that they
share. Paths, methods and who may call them come from the router's own table.
"""

import asyncio
from collections.abc import Callable, Sequence

from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.http.openapi.description import describe
from sofadb.http.router import Handler, Route
from sofadb.jsontext import Object


def handler(routes: Callable[[], Sequence[Route]]) -> Handler:
    """`routes` is called at the first request, since the table includes this handler."""
    description: Object = {}

    async def get(call: Call) -> Answer:
        if not description:
            description.update(await asyncio.to_thread(describe, routes()))
        return answers.json(description)

    return get
