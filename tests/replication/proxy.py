"""A loopback proxy in front of one database, which records requests and can interfere."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web
from yarl import URL


@dataclass
class Seen:
    method: str
    route: str
    """The last segment of the path."""
    query: dict[str, str]
    body: bytes
    authorization: str | None


Rule = Callable[[Seen], Awaitable[int | None]]
DROP = 0


async def read_only(seen: Seen) -> int | None:
    return 403 if seen.method in ("PUT", "DELETE") or seen.route == "_push" else None


class Proxy:
    """`rule` answers with an HTTP status, `DROP` to cut the connection, or None to pass it on."""

    def __init__(self, database, rule: Rule | None) -> None:
        self.rule = rule
        self.url = ""
        self.seen: list[Seen] = []
        self._database = database

    def requests(self, route: str) -> list[Seen]:
        return [seen for seen in self.seen if seen.route == route]

    def url_with(self, credentials: str) -> str:
        return self.url.replace("://", f"://{credentials}@")

    async def handle(self, request: web.BaseRequest) -> web.Response:
        body, authorization = await request.content.read(), request.headers.get("Authorization")
        seen = Seen(request.method, request.url.name, dict(request.query), body, authorization)
        self.seen.append(seen)
        status = await self.rule(seen) if self.rule else None
        if status == DROP:
            request.transport.abort()
            return web.Response()
        if status:
            return web.json_response({"error": "refused", "reason": "not allowed"}, status=status)
        url = URL(self._database.url).join(request.rel_url)
        async with self._database.session.request(request.method, url, data=body) as answer:
            text = await answer.read()
        return web.Response(body=text, status=answer.status, content_type="application/json")
