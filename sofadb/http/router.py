"""Finding the handler for a path.

aiohttp's router tries patterns in turn and would not know that `_design/x`, spelled either way, is
one id. This one takes a step for each segment.
"""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias
from urllib.parse import unquote

from aiohttp import web

from sofadb.errors import BadRequest, MethodNotAllowed, NotFound
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.service import Need
from sofadb.wire.document import DESIGN, LOCAL

Handler: TypeAlias = Callable[[Call], Awaitable[Answer | web.StreamResponse]]

REST = "name"
"""The variable that takes the rest of the path: an attachment's name may have slashes."""
_REMEMBERED_PATHS = 64


class Route(NamedTuple):
    method: str
    path: str
    handler: Handler
    need: Need


class _Step:
    def __init__(self) -> None:
        self.literals: dict[str, _Step] = {}
        self.variable: tuple[str, _Step] | None = None
        self.routes: dict[str, Route] = {}


class Router:
    def __init__(self, routes: Iterable[Route]) -> None:
        self._root = _Step()
        for route in routes:
            step = self._root
            for segment in filter(None, route.path.split("/")):
                if segment.startswith("{"):
                    step.variable = step.variable or (segment.strip("{}"), _Step())
                    step = step.variable[1]
                else:
                    step = step.literals.setdefault(segment, _Step())
            step.routes[route.method] = route
            if route.method == "GET":
                step.routes["HEAD"] = route
        self.find = lru_cache(_REMEMBERED_PATHS)(self._find)

    def _find(self, method: str, raw_path: str) -> tuple[Route, Mapping[str, str]]:
        step, parts = self._root, {}
        segments = _segments(raw_path)
        for place, segment in enumerate(segments):
            if segment in step.literals:
                step = step.literals[segment]
            elif step.variable and segment:
                name, step = step.variable
                if name == REST:
                    parts[name] = "/".join(segments[place:])
                    break
                parts[name] = segment
            else:
                raise NotFound(f"there is no route {raw_path!r:.200}")
        if method in step.routes:
            return step.routes[method], parts
        if not step.routes:
            raise NotFound(f"there is no route {raw_path!r:.200}")
        allowed = sorted(step.routes)
        raise MethodNotAllowed(f"only {', '.join(allowed)} allowed", allowed=allowed)


def _segments(raw_path: str) -> list[str]:
    segments = [segment for segment in raw_path.split("/") if segment]
    if "%" in raw_path or not raw_path.isascii():
        try:
            raw_path.encode()
            segments = [unquote(segment, errors="strict") for segment in segments]
        except UnicodeError:
            raise BadRequest("the path is not valid UTF-8") from None
    if len(segments) > 2 and segments[1] == "_design":
        segments[1:3] = [DESIGN + segments[2]]
    elif len(segments) > 1 and segments[1].startswith(LOCAL):
        segments[1:2] = segments[1].split("/", 1)
    return segments
