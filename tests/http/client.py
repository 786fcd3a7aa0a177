"""A small JSON client for tests, for servers in this process or another."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

from aiohttp import ClientResponse, ClientSession
from multidict import CIMultiDictProxy
from yarl import URL

from tests.processes import PATIENCE

JSON_PATCH = {"Content-Type": "application/json-patch+json"}
MERGE_PATCH = {"Content-Type": "application/merge-patch+json"}
UNKNOWN_REV = "1-" + "0" * 32


@dataclass
class Answer:
    status: int
    body: Any
    headers: CIMultiDictProxy[str]

    def __getitem__(self, key: str | int) -> Any:
        return self.body[key]

    @property
    def error(self) -> tuple[int, str | None]:
        """The HTTP status and the `error` field, such as `(409, "conflict")`."""
        return self.status, self.body.get("error") if isinstance(self.body, dict) else None

    @property
    def outcome(self) -> tuple[int, str | None]:
        """The HTTP status and a write's `status` field, such as `(201, "merged")`."""
        return self.status, self.body.get("status")


class Client:
    """Sends requests below one URL: a server's root, or a database.

    Paths go out as written, so callers percent-encode them. A body of bytes is sent as it is, any
    other as JSON. Keyword arguments become the query: strings as they are, the rest as JSON.
    """

    def __init__(self, session: ClientSession, url: str) -> None:
        self.session = session
        self.url = url.rstrip("/")

    def open(
        self, method: str, path: str = "", body: Any = None, *, headers=None, **query: Any
    ) -> AbstractAsyncContextManager[ClientResponse]:
        """Start a request and leave its answer unread, for feeds."""
        url = f"{self.url}/{path}" if path else self.url
        pairs = {k: v if isinstance(v, str) else json.dumps(v) for k, v in query.items()}
        if pairs:
            url += "?" + urlencode(pairs, quote_via=quote)
        if body is not None:
            headers = {"Content-Type": "application/json", **(headers or {})}
            if not isinstance(body, bytes):
                body = json.dumps(body).encode()
        return self.session.request(method, URL(url, encoded=True), data=body, headers=headers)

    async def request(self, method: str, path: str = "", body: Any = None, **options) -> Answer:
        async with self.open(method, path, body, **options) as response:
            content = await response.read()
        if content:
            assert response.content_type == "application/json", content
        return Answer(response.status, json.loads(content) if content else None, response.headers)

    async def get(self, path: str = "", **options: Any) -> Answer:
        return await self.request("GET", path, **options)

    async def put(self, path: str = "", body: Any = None, **options: Any) -> Answer:
        return await self.request("PUT", path, body, **options)

    async def post(self, path: str = "", body: Any = None, **options: Any) -> Answer:
        return await self.request("POST", path, body, **options)

    async def patch(self, path: str, body: Any, **options: Any) -> Answer:
        """Send a list as a JSON Patch, anything else as a JSON Merge Patch."""
        kind = JSON_PATCH if isinstance(body, list) else MERGE_PATCH
        options["headers"] = kind | options.get("headers", {})
        return await self.request("PATCH", path, body, **options)

    async def delete(self, path: str = "", **options: Any) -> Answer:
        return await self.request("DELETE", path, **options)

    async def create_database(self, name: str) -> "DatabaseClient":
        answer = await self.put(name)
        assert answer.status == 201, answer
        return self.database(name)

    def database(self, name: str) -> "DatabaseClient":
        return DatabaseClient(self.session, f"{self.url}/{name}")


class DatabaseClient(Client):
    """Adds the steps that set a scene. Each one fails the test unless it succeeds."""

    async def write(self, doc_id: str, data: dict, rev: str | None = None, **options: Any) -> str:
        """PUT `data` against `rev` and return the revision in the answer."""
        answer = await self.put(doc_id, {**data, "_rev": rev} if rev else data, **options)
        assert answer.status == 201, answer
        return answer["rev"]

    async def remove(self, doc_id: str, rev: str) -> str:
        answer = await self.delete(doc_id, rev=rev)
        assert answer.status == 200, answer
        return answer["rev"]

    async def fork(self, doc_id: str, base: dict, *sides: dict) -> list[str]:
        """Create `base` and write each side against it, oldest first. Returns all their revs."""
        first = await self.write(doc_id, base)
        return [first, *[await self.write(doc_id, side, first) for side in sides]]

    async def data(self, doc_id: str, **query: Any) -> dict:
        """The document without its underscore fields."""
        return data_of(await self._found(doc_id, **query))

    async def top(self, doc_id: str) -> str:
        return (await self.record(doc_id))["revs"][0]

    async def record(self, doc_id: str) -> dict:
        return await self._found(f"{doc_id}/_record")

    async def entries(self, doc_id: str) -> list:
        return (await self.record(doc_id))["conflicts"]

    async def history(self, doc_id: str, **query: Any) -> list[dict]:
        return (await self._found(f"{doc_id}/_history", **query))["revisions"]

    async def update_seq(self) -> Any:
        return (await self._found(""))["update_seq"]

    async def tops(self) -> dict[str, str]:
        """The top revision of every document, deleted ones included."""
        rows = (await self._found("_changes"))["results"]
        return {row["id"]: row["changes"][0]["rev"] for row in rows}

    async def edit(self, doc_id: str, **fields: Any) -> str:
        """Set some fields on the top, and keep its conflict entries."""
        answer = await self.patch(doc_id, fields)
        assert answer.outcome == (201, "ok"), answer
        return answer["rev"]

    async def fill(self, count: int, prefix: str = "doc") -> None:
        docs = [{"_id": f"{prefix}-{number}", "n": number} for number in range(count)]
        answer = await self.post("_bulk_docs", {"docs": docs})
        assert {(row["ok"], row.get("status", "ok")) for row in answer.body} == {(True, "ok")}

    async def has(self, doc_id: str) -> bool:
        return (await self.get(doc_id)).status == 200

    async def _found(self, path: str, **query: Any) -> Any:
        answer = await self.get(path, **query)
        assert answer.status == 200, answer
        return answer.body


def data_of(doc: dict) -> dict:
    return {key: value for key, value in doc.items() if not key.startswith("_")}


def ids_of(rows: list[dict]) -> list[str]:
    return [row["id"] for row in rows]


async def eventually(check: Callable[[], Awaitable[Any]]) -> Any:
    """The first true result of `check`."""
    async with asyncio.timeout(PATIENCE):
        while not (result := await check()):
            await asyncio.sleep(0.02)
    return result


async def agree(*databases: DatabaseClient) -> bool:
    first, *others = [await database.tops() for database in databases]
    return all(tops == first for tops in others)
