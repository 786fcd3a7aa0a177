"""A Guard: what sharing asks of one draft. The top decides, whatever a write claims."""

from collections.abc import Sequence

from sofadb.database import layout
from sofadb.database.caller import OWNER, Caller
from sofadb.database.contents import Contents
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Audience, Keys, Metadata
from sofadb.database.sharing import policy
from sofadb.database.sharing.audience import audience_after, rights_after, rights_now
from sofadb.errors import Forbidden, NotReady
from sofadb.history import lives
from sofadb.history.attachments import stubs_of
from sofadb.history.graph import Decision
from sofadb.history.incoming import Incoming
from sofadb.history.policy import POLICY_ID
from sofadb.history.revision import Revision
from sofadb.history.sharing import NOBODY
from sofadb.history.unsharing import named_by
from sofadb.history.write import Edit
from sofadb.jsontext import decode
from sofadb.pacing import sized
from sofadb.storage.contract import Reader, pages, prefix_range
from sofadb.wire.document import DESIGN

_Values = dict[bytes, bytes | None]
_NO_WRITER = "you may not write this document"


def not_ready() -> NotReady:
    return NotReady("the database is finding out who may see what: try again", retry_after=1)


def check_ready(metadata: Metadata) -> None:
    if metadata.sharing and metadata.indexing:
        raise not_ready()


async def knows_blob(reader: Reader, keys: Keys, caller: Caller, digest: str) -> bool:
    """Whether a member has sent these bytes, or can read them in some document."""
    if await reader.get(keys.upload(digest, caller.name)) is not None:
        return True
    names, prefix, contents = caller.names, keys.uses(digest), Contents(reader, keys)
    async for rows in pages(reader, *prefix_range(prefix)):
        async for page in contents.tops([key.removeprefix(prefix).decode() for key, _ in rows]):
            for doc_id, top in page:
                if not (top and top.audience and top.audience.rights.lets_read(names)):
                    continue
                if top.audience.rights.lets_write(names) or doc_id.startswith(DESIGN):
                    # A use outlasts a purge, after which anyone may take the id.
                    if await contents.history_of(doc_id, top).has_attachment(digest):
                        return True
                    continue
                stubs = await sized(top.kept.revision.size, stubs_of, top.kept.revision)
                if any(stub.digest == digest for stub in stubs.values()):
                    return True
    return False


class Guard:
    """Only a database that has ever shared has one for each draft, and any other for its policy."""

    def __init__(
        self, history: StoredHistory, reader: Reader, database: str, packed: bytes, of: Metadata
    ) -> None:
        self._history, self._reader, self._database = history, reader, database
        self._packed, self._metadata = packed, of
        self._sharing, self.edition = of.sharing, of.edition
        self._rights, self._caller = NOBODY, OWNER
        self._senders: dict[str, str] = {}

    async def load(self) -> None:
        stored = self._history.stored
        if stored and stored.audience and stored.audience.edition == self.edition:
            self._rights = stored.audience.rights
        elif self._sharing:
            self._rights = await rights_now(self._sharing, self._history)

    def admit(self, caller: Caller) -> None:
        """What follows is this caller's doing, until the next is admitted."""
        self._caller = caller
        if self._sharing and not caller.manages:
            check_ready(self._metadata)
            if self._history.top and not self._rights.lets_write(caller.names):
                raise Forbidden(_NO_WRITER)

    def is_writer(self, caller: Caller) -> bool:
        return not self._sharing or caller.manages or self._rights.lets_write(caller.names)

    async def check_edit(self, edit: Edit) -> None:
        if (sharing := self._sharing) and not self._history.id.startswith(DESIGN):
            await sized(len(edit.body), lambda: sharing.check_fields(decode(edit.body)))

    async def check_push(self, revisions: Sequence[Revision]) -> None:
        """Merging with a stranger's document of the same id would hand them this one's data."""
        top = self._history.top
        if not (self._sharing and top) or self._caller.manages:
            return
        both = Incoming(self._history, top)
        await both.take(revisions)
        pushed = await both.get(revisions[0].id)
        if pushed and not lives.related(top, pushed):
            named = await named_by(self._sharing, pushed) if pushed.body else NOBODY
            if not named.names >= self._rights.names:
                raise Forbidden(_NO_WRITER)

    async def check_author(self, new: Revision) -> None:
        top = self._history.top
        is_new = top is None or (top.deleted and not new.deleted)
        if self._sharing and is_new and not self._caller.manages:  # noqa: SIM102
            if not (await named_by(self._sharing, new)).lets_write(self._caller.names):
                fields = " or ".join(self._sharing.writers) or "a field, and the policy has none"
                raise Forbidden(f"a new document must name you as a writer, in {fields}")

    async def hides_blob(self, keys: Keys, digest: str) -> bool:
        if not self._sharing or self._caller.manages:
            return False
        is_used = await self._reader.get(keys.use(digest, self._history.id)) is not None
        if is_used and await self._history.has_attachment(digest):
            return False
        return not await knows_blob(self._reader, keys, self._caller, digest)

    async def follow(self, former: Revision | None) -> None:
        """The draft has a new top."""
        if self._sharing:
            self._rights = await rights_after(
                self._sharing, self._history, former, self._rights, self._caller.manages
            )

    def note_push(self, decision: Decision) -> None:
        caller = self._caller
        if self._sharing and not (caller.manages or self._rights.lets_read(caller.names)):
            self._senders |= dict.fromkeys(caller.own_names, decision.sent or decision.top.id)

    def audience(self) -> Audience | None:
        if not (self._sharing and self._history.top):
            return None
        return audience_after(self._history.stored, self._rights, self.edition, self._senders)

    async def amend(self, writes: _Values, expect: _Values) -> bool:
        """If this is a policy that changes the sharing, have its commit begin a new edition."""
        top, metadata = self._history.top, self._metadata
        if self._history.id != POLICY_ID or self._database.startswith("_"):
            return False
        sharing = await sized(top.size if top else 0, policy.in_force, top, self._sharing)
        if sharing == self._sharing:
            return False
        key = layout.metadata_key(self._database)
        writes[key], expect[key] = layout.pack(policy.with_sharing(metadata, sharing)), self._packed
        return True
