"""A request's options: from its query string, and for some routes from its JSON body too."""

import sys
from collections.abc import Mapping
from typing import TypeVar

from sofadb import jsontext
from sofadb.errors import BadRequest, bad_query
from sofadb.history.revision import check_rev
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT
from sofadb.service import BACKWARDS, PLAIN, ReadOptions, Span, Window

D = TypeVar("D")

_MAX_DIGITS = 18
_READ_OPTIONS = frozenset([*ReadOptions.__struct_fields__, "meta"])
_AFTER_ALL = "\U0010ffff" * 2


class Options:
    def __init__(self, query: Mapping[str, str], body: Object | None = None) -> None:
        self.query = query
        self.body = body or {}
        self.given = {*query, *self.body}

    def text(self, name: str) -> str | None:
        if name not in self.given:
            return None
        value = self.query.get(name, self.body.get(name))
        return value if value is None or type(value) is str else jsontext.encode(value).decode()

    def flag(self, name: str, default: bool = False) -> bool:
        if name not in self.given or (text := self.text(name)) is None:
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


def read_options(options: Options) -> ReadOptions:
    if options.given.isdisjoint(_READ_OPTIONS):
        return PLAIN
    meta, since = options.flag("meta"), options.strings("atts_since")
    read = ReadOptions(
        revs=options.flag("revs"),
        revs_info=options.flag("revs_info", meta),
        conflicts=options.flag("conflicts", meta),
        deleted_conflicts=options.flag("deleted_conflicts", meta),
        local_seq=options.flag("local_seq"),
        attachments=options.flag("attachments", since is not None),
        atts_since=[check_rev(rev) for rev in since] if since else (),
    )
    return PLAIN if read == PLAIN else read


def read_window(options: Options) -> Window:
    return Window(options.count("skip", 0), options.count("limit", sys.maxsize))


def read_keys(options: Options) -> list[Json] | None:
    keys = options.json("keys")
    if keys is ABSENT:
        return None
    if type(keys) is not list:
        raise BadRequest("keys must be a JSON array")
    return keys


def read_ends(options: Options) -> tuple[Json, Json]:
    """The first and last keys, or `ABSENT`. `key` sets both, and the option that is last wins."""
    first = last = ABSENT
    query, body = options.query, options.body
    for name in [*(name for name in body if name not in query), *query] if body else query:
        if name in ("key", "startkey", "start_key"):
            first = options.json(name)
        if name in ("key", "endkey", "end_key"):
            last = options.json(name)
    return first, last


def read_end_ids(options: Options) -> tuple[str | None, str | None]:
    first = options.text("startkey_docid") or options.text("start_key_doc_id")
    return first, options.text("endkey_docid") or options.text("end_key_doc_id")


def read_span(options: Options, classic: bool = False) -> Span:
    """To CouchDB, a range of ids that runs backwards is merely empty."""
    first, last = (
        doc_id if key is ABSENT else _bound(key, classic)
        for key, doc_id in zip(read_ends(options), read_end_ids(options), strict=True)
    )
    inclusive, descending = options.flag("inclusive_end", True), options.flag("descending")
    low, high = (last, first) if descending else (first, last)
    if low is not None and high is not None and low > high and not classic:
        raise bad_query(BACKWARDS)
    return Span(first, last, include_last=inclusive, descending=descending)


def _bound(key: Json, classic: bool) -> str:
    """Ids sort after null, booleans and numbers. In CouchDB they sort after everything else."""
    if type(key) is str:
        return key
    return _AFTER_ALL if type(key) in (list, dict) and not classic else ""


def refuse_partition(options: Options) -> None:
    if options.text("partition") is not None:
        raise bad_query("partition is not supported")
