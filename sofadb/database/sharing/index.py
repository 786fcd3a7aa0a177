"""The index by name: for each, a feed of its own and a list of its documents."""

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.layout import Audience, Keys, Share, Top
from sofadb.history.revision import Revision


def rows_of(keys: Keys, doc_id: str, stored: Top, top: Revision) -> dict[bytes, bytes]:
    """All that the index holds for one document. `top` is the stored revision with its entries."""
    if (audience := stored.audience) is None:
        return {}
    rows, rights = {}, audience.rights
    whole = Share(doc_id, top.deleted, top.size, layout.is_conflicted(top, ()))
    bare = Share(doc_id, top.deleted, len(top.body or b""))
    for names, share in (rights.writers, layout.pack(whole)), (rights.readers, layout.pack(bare)):
        for name in map(keys.name, names):
            rows[name.change(stored.seq)] = share
            if not top.deleted:
                rows[name.document(doc_id)] = b""
    for each in audience.unshared:
        share = layout.pack(Share(doc_id, lost=True))
        rows |= {keys.name(name).change(each.seq): share for name in each.names}
    return rows


def numbered(audience: Audience, seq: int) -> Audience:
    """With the sequence number in the places that a draft had to leave at 0."""
    unshared = tuple(each if each.seq else replace(each, seq=seq) for each in audience.unshared)
    return replace(audience, since=audience.since or seq, unshared=unshared)


def changes(
    keys: Keys, old: dict[bytes, bytes], new: dict[bytes, bytes], seq: int
) -> dict[bytes, bytes | None]:
    """The writes that turn a document's `old` rows into `new`, and wake the feeds concerned."""
    writes: dict[bytes, bytes | None] = dict.fromkeys(old.keys() - new.keys())
    for key, value in new.items():
        if old.get(key) != value:
            writes[key], writes[keys.name_in(key).latest] = value, seq.to_bytes(8)
    return writes
