"""The disk format. No other module builds a key or encodes a stored value.

Format 6. Numbers in keys are 8 bytes, big-endian. Text is UTF-8. Structs are MessagePack arrays
(Retention, Security, Sharing and Caller are maps), so a field may be added last, with a default,
and nothing else about them may change.

    F                     the format number, in ASCII; during a restore, "restoring " and a token
    U                     the store's uuid, in ASCII
    S                     the secret that signs session cookies
    T                     (empty) the store has cut off a torn write, and must become a new replica
    L name                a lease: 8 bytes for its holder, 8 new with each renewal, and a note
    N name                Metadata: a database
    X uid                 a deleted database whose keys are still being removed
    D uid ...             everything in the database with that random 8-byte uid:
        s                 State: its sequence number and counts
        t id              Top: a document's top revision
        f seq             Change: the feed, with one row for each document
        c id              (empty) it is live, and has conflict entries or other live leaves
        l id              Local: a document with no history, which is never replicated
        g number          the id of a purged document, for the latest 1,000
        w id              ExpectedLeaves: leaves that a CouchDB peer has announced, and not yet sent
        b digest          Blob: an attachment's bytes, or the name of its file
        p digest          its pin: when it was uploaded (0 once used), then 8 random bytes
        u digest id       (empty) a revision of this document may name it
        v digest name     (empty) under sharing, this member has uploaded it
        o name id         Local: under sharing, a member's own
        a name ...        under sharing, what is shared with a user, a role or everyone:
            f seq         Share: its feed, with one row for each document
            t id          (empty) its live documents
            s             no row of its feed is later than this number
        x file            since when this file has belonged to no Blob
        j signature       IndexState: how far the index with this 12-byte signature has got
        i signature ...   that index, which can always be built again:
            r place       IndexRow, where a place is the collated key, the id, 0 and a number
            b id          the places of a document's rows
            m level place Block: the reduction of the rows from here to the next block of that
                          level, which takes 1 byte; empty if spoiled
        h len(id) id ...  a document's history, where the length takes 2 bytes:
            r rev         Kept: every revision but the top and its stem
            o arrival     its id, in order of arrival
            k key         the id of the revision that was written with this idempotency key
            j digest      Revision: the join of these heads, made as a base for another merge
            z number      a frame: a whole body, from which large old bodies are kept as differences
            y number      the last arrival that uses that frame
            e digest      a conflict entry as JSON, under the first 16 bytes of its SHA-256
            d digest      the last arrival that uses that entry; absent while only the top says so
            s             passwords of a replication job, by their place in the document

A name in a key is the first 16 bytes of its SHA-256.
A large attachment is in the store's file `uid/file`, both in hexadecimal.

A revision's conflicts are an array: of its entries if they are small, and else of their digests.
Format 1 differs only in that they are one JSON text there, which is still read. So its rows stay
as they are until they are next written.
Format 2 lacks only the fields for classic databases, and format 3 the fields and keys for sharing.
Format 4 has an index's blocks in one level, as `k place`. Those are not read, but made anew.
Format 5 has no stems.

Every commit that touches a document's history also rewrites its Top, and expects the old one.
"""

import hashlib
import os
from typing import Annotated, Any, Literal

import msgspec
from msgspec.structs import replace

from sofadb.database.caller import Caller
from sofadb.history.conflicts import DIGEST_BYTES, NO_CONFLICTS, Conflicts
from sofadb.history.graph import Leaves
from sofadb.history.revision import BareRevision, Revision
from sofadb.history.sharing import Rights, Sharing

FORMAT = 6
READABLE_FORMATS = (b"1", b"2", b"3", b"4", b"5", b"6")
FORMAT_KEY = b"F"
RESTORING = b"restoring "
UUID_KEY = b"U"
SECRET_KEY = b"S"
PURGES_KEPT = 1000
LEASES = b"L"
METADATA = b"N"
TRASH = b"X"
DATABASES = b"D"
END = b"\xff"
"""Greater than every key."""
MAX_NUMBER = 2**63 - 1
_UID_BYTES = 8
_DIGEST_BYTES = 28
NAME_BYTES = 16
SIGNATURE_BYTES = 12
SUMMED_BYTES = 256 << 10


_Count = Annotated[int, msgspec.Meta(ge=1, le=2**53)]
_Days = Annotated[float, msgspec.Meta(ge=0)]


class Retention(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How much history is kept. A body or an id goes once it is past both its limits."""

    body_days: _Days = 30
    min_bodies: _Count = 100
    id_days: _Days = 365
    min_ids: _Count = 1000
    max_revisions: _Count | None = None
    """Overrides the others: no more revisions than this are kept, however young."""


class Group(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    names: tuple[str, ...] = ()
    roles: tuple[str, ...] = ()


class Security(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """With no members, a database is public."""

    admins: Group = Group()
    members: Group = Group()
    text: bytes = b""
    """The JSON as it was sent, if that is what callers get back. It grants nothing."""

    @property
    def shown(self) -> object:
        return (
            msgspec.Raw(self.text)
            if self.text
            else {"admins": self.admins, "members": self.members}
        )


Kind = Literal["merging", "classic"]


class Metadata(msgspec.Struct, frozen=True, array_like=True):
    uid: bytes
    created: int
    retention: Retention = Retention()
    security: Security | None = None
    kind: Kind = "merging"
    retention_set: bool = False
    """Until it is, compacting a classic database drops all old bodies, as CouchDB does."""
    switching: bool = False
    """It was classic, and some documents may still have their other leaves."""
    sharing: Sharing | None = None
    edition: int = 0
    """Counts the changes of `sharing`."""
    indexing: bool = False
    """Some documents may still have the audience of an earlier edition."""


class State(msgspec.Struct, array_like=True):
    seq: int = 0
    live: int = 0
    deleted: int = 0
    conflicted: int = 0
    live_bytes: int = 0
    purges: int = 0
    designs: int = 0
    """Counts changes to design documents, so that a cache of them can tell when it is stale."""
    edition: int = 0
    """As in the Metadata. Every commit reads this row anyway."""

    def count(self, top: Revision, others: Leaves, sign: int) -> None:
        """Add a top to the counts, or with a sign of -1 take it out."""
        if top.deleted:
            self.deleted += sign
        else:
            self.live += sign
            self.live_bytes += sign * top.size
            if (top.conflicts or others) and is_conflicted(top, others):
                self.conflicted += sign


def is_conflicted(top: Revision, others: Leaves) -> bool:
    return not top.deleted and bool(top.conflicts or (others and not others[0][1]))


class Digests(Conflicts):
    """Stands in a stored revision for entries that have rows of their own."""


def _unpack_conflicts(kind: type, value: Any) -> Conflicts:
    if not value:
        return NO_CONFLICTS
    if type(value) is bytes:
        return Conflicts(map(bytes, msgspec.json.decode(value, type=list[msgspec.Raw])))
    return (Digests if len(value[0]) == DIGEST_BYTES else Conflicts)(value)


class Kept(msgspec.Struct, array_like=True, gc=False):
    revision: Revision
    arrival: int
    """Its place among the document's revisions, in the order that they came here."""
    arrived: int
    """When it came, in milliseconds by this machine's clock."""
    frame: int = 0
    """If not 0, the stored body is compressed by Zstandard, with that frame as its prefix."""

    def without_body(self) -> "Kept":
        return Kept(
            replace(self.revision, body=None, conflicts=NO_CONFLICTS), self.arrival, self.arrived
        )


class Unshared(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A document was unshared. This is how it stood when these names could last see it."""

    names: tuple[str, ...]
    rev: str
    finished: tuple[str, ...]
    arrivals: int
    seq: int = 0


class Audience(msgspec.Struct, frozen=True, array_like=True, gc=False):
    edition: int
    rights: Rights
    since: int
    """The sequence number at which the rights last changed."""
    unshared: tuple[Unshared, ...] = ()
    """Oldest first. No name is in two of them, or has a right."""


class Share(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A document as it counts for one name."""

    id: str
    deleted: bool = False
    size: int = 0
    conflicted: bool = False
    lost: bool = False


class Top(msgspec.Struct, array_like=True, gc=False):
    kept: Kept
    seq: int
    arrivals: int
    """The last arrival number given out."""
    commits: int
    """Makes each stored Top differ from the last, so that a commit can expect it."""
    thin: bool = False
    """Some revisions were pushed here without their bodies."""
    finished: tuple[str, ...] = ()
    """The latest revisions that a peer may hold as a leaf, and that the main line passes by."""
    frame: int = 0
    """The number of the newest frame."""
    others: Leaves = ()
    """In a classic database, the leaves beside the winner. They are filed in the history."""
    audience: Audience | None = None
    stem: bytes = b""
    """A packed list of Kept: the few bodiless ancestors that a new document was pushed with.

    They are all of its history, and get their rows when the document is next written.
    """

    @property
    def lacks_entries(self) -> bool:
        """It is as it was stored, and only names its entries."""
        return type(self.kept.revision.conflicts) is Digests


class _BareKept(msgspec.Struct, array_like=True, gc=False):
    revision: BareRevision


class _BareTop(msgspec.Struct, array_like=True, gc=False):
    kept: _BareKept


class Change(msgspec.Struct, array_like=True, gc=False):
    seq: int
    id: str
    rev: str
    deleted: bool
    finished: tuple[str, ...] = ()
    others: Leaves = ()


class Local(msgspec.Struct, array_like=True):
    version: int
    body: bytes


class Blob(msgspec.Struct, frozen=True, array_like=True):
    length: int
    sha256: bytes
    """CouchDB's digests are MD5, in which two different files can be made to agree."""
    file: str
    data: bytes
    sums: bytes = b""
    """The CRC-32 of each `SUMMED_BYTES` of the file, in 4 bytes. Older files have none."""


class ExpectedLeaf(msgspec.Struct, frozen=True, array_like=True):
    beside: list[str]
    """The other leaves at its source."""
    time: int
    held: tuple[list[str], bytes] | None = None
    """The line and body of a tombstone that has come, and waits for those others."""
    sender: Caller = Caller()
    """Whose tombstone it is. Another's request may release it, but lends it no rights."""


class IndexState(msgspec.Struct, frozen=True, array_like=True):
    seq: int = 0
    purges: int = 0
    rows: int = 0
    steps: int = 0
    dropping: bool = False
    recheck: tuple[int, bytes] | None = None
    """While looking for purged documents: the purges that this will cover, and the next key."""


class IndexRow(msgspec.Struct, frozen=True, array_like=True, gc=False):
    id: str
    key: bytes
    value: bytes


class Block(msgspec.Struct, frozen=True, array_like=True, gc=False):
    first: bytes
    last: bytes
    """The keys of its first and last rows. Empty if it has none."""
    reduction: bytes
    """Empty if it has no rows, or this would be too large to keep."""


ExpectedLeaves = dict[str, ExpectedLeaf]

pack = msgspec.msgpack.Encoder().encode
unpack_metadata = msgspec.msgpack.Decoder(Metadata).decode
unpack_state = msgspec.msgpack.Decoder(State).decode
unpack_kept = msgspec.msgpack.Decoder(Kept, dec_hook=_unpack_conflicts).decode
unpack_revision = msgspec.msgpack.Decoder(Revision, dec_hook=_unpack_conflicts).decode
unpack_secrets = msgspec.msgpack.Decoder(dict[str, str]).decode
unpack_top = msgspec.msgpack.Decoder(Top, dec_hook=_unpack_conflicts).decode
unpack_change = msgspec.msgpack.Decoder(Change).decode
unpack_share = msgspec.msgpack.Decoder(Share).decode
unpack_local = msgspec.msgpack.Decoder(Local).decode
unpack_blob = msgspec.msgpack.Decoder(Blob).decode
unpack_expected = msgspec.msgpack.Decoder(ExpectedLeaves).decode
unpack_index_state = msgspec.msgpack.Decoder(IndexState).decode
unpack_index_row = msgspec.msgpack.Decoder(IndexRow).decode
unpack_places = msgspec.msgpack.Decoder(list[bytes]).decode
unpack_block = msgspec.msgpack.Decoder(Block).decode
unpack_time = msgspec.msgpack.Decoder(int).decode
_unpack_stem = msgspec.msgpack.Decoder(list[Kept], dec_hook=_unpack_conflicts).decode
_unpack_bare_kept = msgspec.msgpack.Decoder(_BareKept, dec_hook=_unpack_conflicts).decode
_unpack_bare_top = msgspec.msgpack.Decoder(_BareTop, dec_hook=_unpack_conflicts).decode


def unpack_stem(packed: bytes) -> dict[str, Kept]:
    """By id, in order of arrival."""
    return {kept.revision.id: kept for kept in _unpack_stem(packed)} if packed else {}


def unpack_bare_kept(packed: bytes) -> BareRevision:
    """From a packed Kept. Its body may be a difference from a frame."""
    return _unpack_bare_kept(packed).revision


def unpack_bare(packed: bytes) -> BareRevision:
    """From a packed Top, of which it skips the rest."""
    return _unpack_bare_top(packed).kept.revision


def new_pin(uploaded: int) -> bytes:
    return uploaded.to_bytes(8) + os.urandom(8)


def pin_time(pin: bytes) -> int:
    return int.from_bytes(pin[:8])


def lease_key(name: bytes) -> bytes:
    return LEASES + name


def metadata_key(name: str) -> bytes:
    return METADATA + name.encode()


def uid_in(key: bytes) -> bytes:
    """The database that a key under `DATABASES` or `TRASH` belongs to."""
    return key[1 : 1 + _UID_BYTES]


HistoryPart = Literal[
    "revision", "arrival", "receipt", "base", "secrets", "frame", "frame use", "entry", "entry use"
]
_HISTORY_PARTS: dict[bytes, HistoryPart] = {
    b"r": "revision",
    b"o": "arrival",
    b"k": "receipt",
    b"j": "base",
    b"s": "secrets",
    b"z": "frame",
    b"y": "frame use",
    b"e": "entry",
    b"d": "entry use",
}


def row_place(collated: bytes, doc_id: str, number: int) -> bytes:
    return b"%b%b\0%b" % (collated, doc_id.encode(), number.to_bytes(4))


def row_number(place: bytes) -> int:
    """Which of its document's rows this is."""
    return int.from_bytes(place[-4:])


IndexPart = Literal["row", "back", "block", "former block"]
_INDEX_PARTS: dict[bytes, IndexPart] = {
    b"r": "row",
    b"b": "back",
    b"m": "block",
    b"k": "former block",
}


def split_index(rest: bytes) -> tuple[bytes, IndexPart | None, bytes]:
    """What follows `Keys.index_parts`, as a signature, a part of that index, and a name."""
    signature, rest = rest[:SIGNATURE_BYTES], rest[SIGNATURE_BYTES:]
    return signature, _INDEX_PARTS.get(rest[:1]), rest[1:]


class IndexKeys:
    def __init__(self, database: bytes, signature: bytes) -> None:
        self.state = database + b"j" + signature
        self.all = database + b"i" + signature
        self.rows = self.all + b"r"
        self.backs = self.all + b"b"
        self.former_blocks = self.all + b"k"

    def blocks(self, level: int) -> bytes:
        return b"%bm%c" % (self.all, level)

    def back(self, doc_id: str) -> bytes:
        return self.backs + doc_id.encode()


def _digest(name: str | None) -> bytes:
    return hashlib.sha256((name or "").encode(errors="surrogatepass")).digest()[:NAME_BYTES]


class NameKeys:
    """The part of the sharing index that belongs to one name."""

    def __init__(self, names: bytes, digest: bytes) -> None:
        self.digest = digest
        self.changes = names + digest + b"f"
        self.documents = names + digest + b"t"
        self.latest = names + digest + b"s"

    def change(self, seq: int) -> bytes:
        return self.changes + seq.to_bytes(8)

    def document(self, doc_id: str) -> bytes:
        return self.documents + doc_id.encode()


class Keys:
    """The keys of one database. A plural is the prefix that the singular's keys share."""

    def __init__(self, uid: bytes) -> None:
        self.trash = TRASH + uid
        self.all = DATABASES + uid
        self.state = self.all + b"s"
        self.tops = self.all + b"t"
        self.changes = self.all + b"f"
        self.conflicts = self.all + b"c"
        self.locals = self.all + b"l"
        self.histories = self.all + b"h"
        self.all_expected = self.all + b"w"
        self.blobs = self.all + b"b"
        self.pins = self.all + b"p"
        self.loose_files = self.all + b"x"
        self.purges = self.all + b"g"
        self.all_uses = self.all + b"u"
        self.indexes = self.all + b"j"
        self.index_parts = self.all + b"i"
        self.names = self.all + b"a"
        self.all_own_locals = self.all + b"o"
        self.all_uploads = self.all + b"v"
        self.folder = uid.hex()

    def top(self, doc_id: str) -> bytes:
        return self.tops + doc_id.encode()

    def change(self, seq: int) -> bytes:
        return self.changes + seq.to_bytes(8)

    def conflict(self, doc_id: str) -> bytes:
        return self.conflicts + doc_id.encode()

    def local(self, doc_id: str) -> bytes:
        return self.locals + doc_id.encode()

    def own_locals(self, member: str | None) -> bytes:
        return self.all_own_locals + _digest(member)

    def local_in(self, key: bytes) -> bytes:
        """The id in the key of a local document, whoever's it is."""
        family, rest = self.split(key)
        return rest if family == self.locals else rest[NAME_BYTES:]

    def name(self, name: str) -> NameKeys:
        return NameKeys(self.names, _digest(name))

    def name_in(self, key: bytes) -> NameKeys:
        """Whose part of the index a key under `names` is in."""
        return NameKeys(self.names, key[len(self.names) :][:NAME_BYTES])

    def uploads(self, digest: str) -> bytes:
        return self.all_uploads + digest.encode()

    def upload(self, digest: str, member: str | None) -> bytes:
        return self.uploads(digest) + _digest(member)

    def history(self, doc_id: str) -> bytes:
        name = doc_id.encode()
        return self.histories + len(name).to_bytes(2) + name

    def revision(self, doc_id: str, rev: str) -> bytes:
        return self.history(doc_id) + b"r" + rev.encode()

    def arrival(self, doc_id: str, arrival: int) -> bytes:
        return self.history(doc_id) + b"o" + arrival.to_bytes(8)

    def filed(self, doc_id: str, kept: Kept) -> dict[bytes, bytes]:
        """The rows of a revision in the history."""
        history, rev = self.history(doc_id), kept.revision.id.encode()
        return {history + b"r" + rev: pack(kept), history + b"o" + kept.arrival.to_bytes(8): rev}

    def receipt(self, doc_id: str, key: str) -> bytes:
        return self.history(doc_id) + b"k" + key.encode()

    def bases(self, doc_id: str) -> bytes:
        return self.history(doc_id) + b"j"

    def base(self, doc_id: str, heads: frozenset[str]) -> bytes:
        return self.bases(doc_id) + hashlib.sha256("\n".join(sorted(heads)).encode()).digest()[:16]

    def frame(self, doc_id: str, number: int) -> bytes:
        return self.history(doc_id) + b"z" + number.to_bytes(8)

    def frame_uses(self, doc_id: str) -> bytes:
        return self.history(doc_id) + b"y"

    def frame_use(self, doc_id: str, number: int) -> bytes:
        return self.frame_uses(doc_id) + number.to_bytes(8)

    def entry(self, doc_id: str, digest: bytes) -> bytes:
        return self.history(doc_id) + b"e" + digest

    def entry_uses(self, doc_id: str) -> bytes:
        return self.history(doc_id) + b"d"

    def entry_use(self, doc_id: str, digest: bytes) -> bytes:
        return self.entry_uses(doc_id) + digest

    def secrets(self, doc_id: str) -> bytes:
        return self.history(doc_id) + b"s"

    def index(self, signature: bytes) -> IndexKeys:
        return IndexKeys(self.all, signature)

    def purge(self, number: int) -> bytes:
        return self.purges + number.to_bytes(8)

    def expected(self, doc_id: str) -> bytes:
        return self.all_expected + doc_id.encode()

    def blob(self, digest: str) -> bytes:
        return self.blobs + digest.encode()

    def pin(self, digest: str) -> bytes:
        return self.pins + digest.encode()

    def uses(self, digest: str) -> bytes:
        return self.all_uses + digest.encode()

    def use(self, digest: str, doc_id: str) -> bytes:
        return self.uses(digest) + doc_id.encode()

    def loose_file(self, file: str) -> bytes:
        return self.loose_files + file.encode()

    def file(self, file: str) -> str:
        return f"{self.folder}/{file}"

    def split(self, key: bytes) -> tuple[bytes, bytes]:
        """The prefix of a key's family, such as `tops`, and the rest of it."""
        return key[: len(self.all) + 1], key[len(self.all) + 1 :]


def split_history(rest: bytes) -> tuple[str, HistoryPart | None, bytes]:
    """What follows `Keys.histories`, as a document's id, a part of its history, and a name."""
    end = 2 + int.from_bytes(rest[:2])
    return rest[2:end].decode(), _HISTORY_PARTS.get(rest[end : end + 1]), rest[end + 1 :]


def upload_digest(rest: bytes) -> str:
    """From what follows `Keys.all_uploads`."""
    return rest[:_DIGEST_BYTES].decode()


def split_use(rest: bytes) -> tuple[str, str]:
    """What follows `Keys.all_uses`, as a digest and a document's id."""
    return rest[:_DIGEST_BYTES].decode(), rest[_DIGEST_BYTES:].decode()
