"""Other names for fields that a document cannot have: those with a leading `_`, or with none."""

from collections.abc import Collection

from sofadb.jsontext import Object
from sofadb.transfer.readers.source import Assume
from sofadb.wire.document import READ_ONLY

SPECIAL = READ_ONLY | {"_id", "_rev", "_deleted", "_attachments", "_revisions"}
"""Names that mean something to a database."""


def free_name(wanted: str, taken: Collection[str]) -> str:
    name = wanted.lstrip("_") or "field"
    while name in taken:
        name += "_"
    return name


def renamed_note(old: str, new: str) -> str:
    return f"{old!r:.80} is renamed to {new!r:.80}, because a leading _ is reserved"


def rename_reserved(doc: Object, assume: Assume) -> Object:
    if all(key in SPECIAL or not key.startswith("_") for key in doc):
        return doc
    renamed, taken = {}, set(doc)
    for key, value in doc.items():
        name = key
        if key.startswith("_") and key not in SPECIAL:
            taken.add(name := free_name(key, taken))
            assume(renamed_note(key, name))
        renamed[name] = value
    return renamed
