"""MongoDB's Extended JSON, canonical, relaxed or legacy, as the plain values that it stands for.

What has no plain form, such as `$timestamp` or `$regularExpression`, stays the object that it is.
"""

import base64
import math
import re
import uuid
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from sofadb import jsontext
from sofadb.jsontext import Json, Object
from sofadb.transfer.readers.cells import fits_float
from sofadb.transfer.readers.names import rename_reserved
from sofadb.transfer.readers.source import Assume, Read, Rejected

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_INTEGER = re.compile("-?[0-9]+")
_MAPPERS = ("_class", "__v", "__t", "_t", "_cls")
"""The fields that Spring Data, Mongoose, the .NET driver and MongoEngine add."""


def from_mongodb(rows: Iterator[Read], assume: Assume, literal: bool) -> Iterator[Read]:
    """A row with a `_rev` is CouchDB's, and stays as it is.

    If `literal`, so does every row whose `_id` could be stored as it is.
    """
    recognised = False
    for row in rows:
        if isinstance(row, Rejected):
            yield row
            continue
        doc, doc_id = row.doc, row.doc.get("_id")
        if type(doc_id) is not dict and (literal or "_rev" in doc or _is_design(doc_id)):
            yield row
            continue
        try:
            if b'"$' in jsontext.encode(doc):
                doc = {key: _plain(value, assume) for key, value in doc.items()}
        except RecursionError:
            yield Rejected(row.line, "the row is nested too deeply")
            continue
        mapped = doc_id is not None and any(key in doc for key in _MAPPERS)
        recognised = recognised or mapped or doc != row.doc
        if type(doc.get("_id")) is dict and doc["_id"] and not literal:
            doc["_id"] = jsontext.encode(doc["_id"]).decode()
            assume("an _id that is an object is stored as its JSON text")
        yield replace(row, doc=rename_reserved(doc, assume) if recognised else doc)


def _is_design(doc_id: Json) -> bool:
    return type(doc_id) is str and doc_id.startswith("_design/")


def _plain(value: Json, assume: Assume) -> Json:
    if type(value) is list:
        return [_plain(each, assume) for each in value]
    if type(value) is not dict:
        return value
    if value.keys() == {"$binary", "$type"}:
        key, inner = "$binary", {"base64": value["$binary"], "subType": value["$type"]}
    else:
        key, inner = next(iter(value.items())) if len(value) == 1 else ("", value)
    if key not in _WRAPPERS:
        return {name: _plain(each, assume) for name, each in value.items()}
    unwrap, result = _WRAPPERS[key]
    try:
        plain = unwrap(inner)
    except (ValueError, TypeError, KeyError, ArithmeticError):
        assume(f"a {key} that has no plain form stays an object")
        return value
    assume(f"MongoDB's {key} is stored as {result}")
    return plain


def _text(inner: Json) -> str:
    if type(inner) is not str:
        raise TypeError
    return inner


def _integer(inner: Json) -> int:
    if type(inner) is not int and not _INTEGER.fullmatch(inner):
        raise ValueError
    return int(inner)


def _double(inner: Json) -> float | str:
    return value if math.isfinite(value := float(_text(inner))) else inner


def _decimal(inner: Json) -> int | float | str:
    if _INTEGER.fullmatch(inner):
        return int(inner)
    return float(inner) if fits_float(inner) else inner


def _date(inner: Json) -> str:
    """One spelling, whichever mode wrote it."""
    if type(inner) is str:
        moment = datetime.fromisoformat(inner)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
    else:
        count = _integer(inner["$numberLong"] if type(inner) is dict else inner)
        moment = _EPOCH + timedelta(milliseconds=count)
    digits = "milliseconds" if moment.microsecond % 1000 == 0 and moment.microsecond else "auto"
    return moment.replace(tzinfo=None).isoformat(timespec=digits) + "Z"


def _binary(inner: Object) -> str:
    text, subtype = _text(inner["base64"]), int(inner["subType"], 16)
    if subtype == 4:
        return str(uuid.UUID(bytes=base64.b64decode(text, validate=True)))
    if subtype != 0:
        raise ValueError
    return text


_WRAPPERS: dict[str, tuple[Callable[[Json], Json], str]] = {
    "$oid": (_text, "text"),
    "$symbol": (_text, "text"),
    "$uuid": (_text, "text"),
    "$date": (_date, "ISO 8601 text, in UTC"),
    "$numberInt": (_integer, "a number"),
    "$numberLong": (_integer, "a number"),
    "$numberDouble": (_double, "a number, or as text if it is NaN or infinite"),
    "$numberDecimal": (_decimal, "a number, or as text if that would lose digits"),
    "$binary": (_binary, "base64 text, or as a UUID if it is one"),
    "$undefined": (lambda _: None, "null"),
}
