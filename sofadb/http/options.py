"""A request's options: from its query string, and for some routes from its JSON body too."""

from collections.abc import Mapping
from typing import TypeVar

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.history.revision import check_rev
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT

D = TypeVar("D")

_MAX_DIGITS = 18


class Options:
    def __init__(self, query: Mapping[str, str], body: Object | None = None) -> None:
        self.query = query
        self.body = body or {}

    def text(self, name: str) -> str | None:
        value = self.query.get(name, self.body.get(name))
        return value if value is None or type(value) is str else jsontext.encode(value).decode()

    def flag(self, name: str, default: bool = False) -> bool:
        text = self.text(name)
        if text is None:
            return default
        if text.lower() not in ("true", "false"):
            raise bad_option(name, "true or false", text)
        return text.lower() == "true"

    def count(self, name: str, default: D) -> int | D:
        text = self.text(name)
        if text is None:
            return default
        if not is_count(text):
            raise bad_option(name, "a whole number, 0 or more", text)
        return int(text)

    def choice(self, name: str, *allowed: str) -> str:
        """One of `allowed`, whose first is the default."""
        text = self.text(name)
        if text is not None and text not in allowed:
            raise BadRequest(f"{name} must be one of {', '.join(allowed)}, not {text!r:.80}")
        return text or allowed[0]

    def rev(self, name: str = "rev") -> str | None:
        text = self.text(name)
        return None if text is None else check_rev(text)

    def json(self, *names: str) -> Json:
        """The value under the first of `names` that is given, or `ABSENT`."""
        for name in names:
            if name in self.query:
                return jsontext.parse(self.query[name].encode(errors="surrogatepass"), name)
            if name in self.body:
                return self.body[name]
        return ABSENT

    def strings(self, name: str) -> list[str] | None:
        value = self.json(name)
        if value is ABSENT:
            return None
        if type(value) is not list or any(type(item) is not str for item in value):
            raise BadRequest(f"{name} must be a JSON array of strings")
        return value


def is_count(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= _MAX_DIGITS


def bad_option(name: str, expected: str, found: object) -> BadRequest:
    return bad_query(f"{name} must be {expected}, not {found!r:.80}")


def bad_query(reason: str) -> BadRequest:
    return BadRequest(reason, "query_parse_error")
