"""The policy's `conflict_field`: an ordinary field in which documents show their conflict entries.

Reads add it (`flat`), and writes take it out here, so it is never stored. A revision that was
stored with that name keeps it as data, and so does an edit of that revision.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import BadRequest, NotFound
from sofadb.history.revision import Revision
from sofadb.history.write import Edit
from sofadb.pacing import sized
from sofadb.wire.document import entries_field, has_field

_decode_listed = msgspec.json.Decoder(list[tuple[str, list[Raw]]]).decode


class ConflictField:
    def __init__(self, follow_policy: Callable[[], Awaitable[object]] | None = None) -> None:
        self.name: str | None = None
        """As of the policy that was last loaded, which is current for a write."""
        self._follow_policy = follow_policy

    async def current(self) -> str | None:
        """A read asks only if it has entries to show, so that other reads never load the policy."""
        if self._follow_policy:
            with suppress(NotFound):
                await self._follow_policy()
        return self.name

    async def name_for(self, doc_id: str, base: Revision | None) -> str | None:
        """Its name in an edit of `base`, if it has one."""
        body = (base.body if base else None) or b"{}"
        return self.name and await sized(len(body), entries_field, self.name, doc_id, body)

    async def take(
        self, doc_id: str, edit: Edit, base: Revision | None, pushed: bool = False
    ) -> Edit:
        """The edit without the field, and with the entries that it clears."""
        if (name := await self.name_for(doc_id, base)) is None:
            return edit
        body, value = await sized(len(edit.body), _split, name, edit.body)
        try:
            cleared = await sized(len(edit.body), cleared_by, name, value, base)
        except BadRequest:
            if not pushed:
                raise
            if base is None and value != b"null":
                # The document may be older than the policy, and this its own data.
                return edit
            cleared = frozenset()
        is_edit = base and not (base.deleted or edit.deleted)
        return replace(edit, body=body, cleared=cleared if is_edit else None)


NO_FIELD = ConflictField()


def _split(name: str, body: bytes) -> tuple[bytes, bytes | None]:
    if not has_field(body, name):
        return body, None
    fields = msgspec.json.decode(body, type=dict[str, Raw])
    value = bytes(fields.pop(name))
    return jsontext.encode(fields), value


def cleared_by(name: str, value: bytes | None, base: Revision | None) -> frozenset[str]:
    """The base's entries that the field's value lacks. With no value, none."""
    if value is None:
        return frozenset()
    try:
        listed = {rev for rev, _ in _decode_listed(value)}
    except msgspec.ValidationError:
        raise BadRequest(
            f"{name!r} is the policy's conflict_field: it must list the conflict entries "
            "to keep, each as [revision, patch], or be left out"
        ) from None
    return frozenset(base.conflicts.revs if base else ()) - listed
