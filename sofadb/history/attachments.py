"""Attachments in a revision: stubs under `_attachments`, which merge by name and nothing else.

Rules, scripts and the schema never see them.
"""

from collections.abc import Container
from typing import Annotated, Literal

import msgspec

from sofadb.history.revision import Revision
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import Clash, Merged, Path, Reason, to_path
from sofadb.merge.values import ABSENT

FIELD = "_attachments"
MARK = b'"_attachments"'
"""Text without this has no attachments, which spares decoding it."""
DIGEST_PATTERN = r"^md5-[A-Za-z0-9+/]{22}==\Z"


class Stub(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    content_type: str
    revpos: int
    digest: Annotated[
        str, msgspec.Meta(pattern=DIGEST_PATTERN, description="md5- and an MD5 hash in base64")
    ]
    length: int
    stub: Literal[True] = True


def stubs_of(revision: Revision) -> dict[str, Stub]:
    if revision.body is None or MARK not in revision.body:
        return {}
    return msgspec.json.decode(revision.body, type=_Holder).stubs


class _Holder(msgspec.Struct):
    stubs: dict[str, Stub] = msgspec.field(default={}, name=FIELD)


def all_stubs(revision: Revision) -> list[Stub]:
    """Those of its attachments, and of the ones that lost to them."""
    stubs = list(stubs_of(revision).values())
    for entry in revision.conflicts.mentioning(FIELD.encode()):
        for operation in entry.patch:
            if to_path(operation.path)[0] == FIELD and operation.value:
                stubs.append(msgspec.convert(operation.value, Stub))
    return stubs


def digests_of(revision: Revision) -> set[str]:
    return {stub.digest for stub in all_stubs(revision)}


def detach(data: Object) -> Object:
    """Take the stubs out of `data`, and return them."""
    stubs: Object = data.pop(FIELD, {})
    return stubs


def reattach(
    merged: Merged, sides: list[Object], unmerged: Reason | None, reversed_at: Container[Path] = ()
) -> Merged:
    """Add the merge of the base's, the older and the newer stubs. If `unmerged`, the newer."""
    base, older, newer = sides
    if not (older or newer):
        return merged
    stubs, clashes = {}, []
    for name in {**older, **newer}:
        was, ours, theirs = (side.get(name, ABSENT) for side in (base, older, newer))
        if (FIELD, name) in reversed_at:
            ours, theirs = theirs, ours
        stub = theirs
        if not unmerged and _alike(was, theirs):
            stub = ours
        elif not _alike(ours, theirs) and (unmerged or not _alike(was, ours)):
            clashes.append(Clash((FIELD, name), unmerged or _reason(was, ours, theirs), ours))
        if stub is not ABSENT:
            stubs[name] = stub
    return Merged({**merged.data, FIELD: stubs} if stubs else merged.data, merged.clashes + clashes)


def _alike(a: Json, b: Json) -> bool:
    """The same file, whichever revision added it."""
    if a is ABSENT or b is ABSENT:
        return a is b
    return bool((a["digest"], a["content_type"]) == (b["digest"], b["content_type"]))


def _reason(base: Json, older: Json, newer: Json) -> Reason:
    if base is ABSENT:
        return "both_added"
    return "changed_removed" if older is ABSENT or newer is ABSENT else "both_changed"
