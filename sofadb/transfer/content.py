"""What a row of a file says, apart from how it was exported."""

import base64
import hashlib

from sofadb.history.attachments import FIELD
from sofadb.jsontext import Json, Object
from sofadb.merge.values import same
from sofadb.transfer.readers.rows import Read, Rejected, Row
from sofadb.wire.document import READ_ONLY
from sofadb.wire.encodings import spell_digest

_NOT_DATA = READ_ONLY | {"_id", "_rev", "_deleted", "_revisions", FIELD}


def identified(row: Row, id_field: str | None) -> Read:
    """The row with its id, if it has one, as text in `_id`."""
    doc, field = row.doc, id_field or "_id"
    if field not in doc:
        if id_field:
            return Rejected(row.line, f"there is no field {field!r}, only {list(doc)!r:.200}")
        return row
    value = doc[field]
    if type(value) not in (str, int) or value == "":
        return Rejected(row.line, f"the id in {field!r} is {value!r:.60}, not text or an integer")
    if field != "_id":
        if (doc_id := str(value)) != doc_id.strip():
            return Rejected(row.line, f"the id {value!r:.60} has spaces around it (see --trim)")
        if doc.get("_id", doc_id) != doc_id:
            doc.pop("_rev", None)
    doc["_id"] = str(value)
    return row


def alike(one: Object, other: Object) -> bool:
    """Whether two documents have the same data and the same files."""
    return (
        one.get("_deleted", False) is other.get("_deleted", False)
        and same(_data(one), _data(other))
        and _files(one) == _files(other)
    )


def with_files_of(doc: Object, other: Object) -> Object:
    """`doc`, keeping the other's attachments unless it names its own."""
    return doc if FIELD in doc or FIELD not in other else {**doc, FIELD: other[FIELD]}


def _data(doc: Object) -> Object:
    return {key: value for key, value in doc.items() if key not in _NOT_DATA}


def _files(doc: Object) -> Json:
    files = doc.get(FIELD) or {}
    try:
        return {name: (each.get("content_type"), _digest(each)) for name, each in files.items()}
    except (AttributeError, TypeError, ValueError):
        # Malformed, and so unlike anything stored. The server will say what is wrong.
        return files


def _digest(attachment: Object) -> Json:
    if "data" not in attachment:
        return attachment.get("digest")
    md5 = hashlib.md5(base64.b64decode(attachment["data"]), usedforsecurity=False)
    return spell_digest(md5.digest())
