"""Conflict entries as a record brings them: checked once, however many revisions hold them."""

from collections.abc import Mapping

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import BadRequest, PreconditionFailed, TooLarge
from sofadb.history.attachments import FIELD, Stub
from sofadb.history.conflicts import Conflicts
from sofadb.history.revision import check_rev
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import to_path
from sofadb.merge.entries import Entry, to_entries, to_losses
from sofadb.wire.document import Limits, check_attachment, check_may_fit, check_name

MAX_OPERATIONS = 1_000_000
"""In all of a record's revisions together. A digest is short, and can stand for many of them."""

_UNREAD: Json = object()


class _Checked(msgspec.Struct, frozen=True):
    text: bytes
    outline: Entry
    """Without its arrays and objects, which are all that can be large."""


class SentEntries:
    """Those of one record. `texts` are the entries that it may name, by their digests."""

    def __init__(self, texts: Mapping[str, bytes | Raw], limits: Limits) -> None:
        self._texts = texts
        self._limits = limits
        self._checked: dict[str, _Checked] = {}
        self._operations = 0

    def fitted(self, listed: Raw, data: Object, is_top: bool) -> Conflicts:
        """A revision's entries, made to apply to its data.

        Only for the top are large values compared, to drop the operations that change nothing.
        """
        items = items_of(listed, self._limits)
        by_rev = {each.outline.rev: each for each in map(self._read, items)}
        self._operations += sum(len(each.outline.patch) for each in by_rev.values())
        if self._operations > MAX_OPERATIONS:
            raise TooLarge(f"the record's conflict entries have over {MAX_OPERATIONS} operations")
        texts = []
        for _, each in sorted(by_rev.items()):
            if not is_top and _refitted(each.outline, data) == [each.outline]:
                texts.append(each.text)
            else:
                entry = msgspec.json.decode(each.text, type=Entry)
                texts += Conflicts.of(_refitted(entry, data), Conflicts([each.text]))
        return Conflicts(texts)

    def _read(self, item: Raw) -> _Checked:
        if not is_digest(item):
            return self._check(bytes(item))
        digest = jsontext.parse_as(str, item, "conflicts")
        if digest not in self._checked:
            if digest not in self._texts:
                reason = f"no conflict entry with the digest {digest!r:.40} is stored"
                raise PreconditionFailed(reason, "missing_entry")
            self._checked[digest] = self._check(bytes(self._texts[digest]))
        return self._checked[digest]

    def _check(self, text: bytes) -> _Checked:
        check_may_fit(text, self._limits, "a conflict entry")
        entry = jsontext.parse_as(Entry, text, "conflicts")
        check_rev(entry.rev)
        outline = []
        for operation in entry.patch:
            path, value = to_path(operation.path), operation.value
            if path[0] != FIELD or len(path) > 2 or (len(path) == 1 and value != {}):
                check_name(path[0], "a conflict entry")
            elif len(path) == 2 and value is not msgspec.UNSET:
                check_attachment(path[1], value, Stub)
            if jsontext.nested_deeper([value], text, max(0, self._limits.depth + 1 - len(path))):
                raise BadRequest(f"the conflict entry {entry.rev} is nested too deeply (max_depth)")
            large = value and type(value) in (list, dict)
            outline.append(replace(operation, value=_UNREAD) if large else operation)
        return _Checked(jsontext.encode(entry), Entry(entry.rev, outline))


def items_of(listed: Raw, limits: Limits) -> list[Raw]:
    """Each is an entry or a digest."""
    check_may_fit(listed, limits, "conflicts")
    return jsontext.parse_as(list[Raw], listed, "conflicts")


def is_digest(item: Raw) -> bool:
    return memoryview(item)[0] == ord('"')


def _refitted(entry: Entry, data: Object) -> list[Entry]:
    return to_entries(to_losses([entry]), data)
