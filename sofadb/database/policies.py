"""From the policy document to the merger that applies it."""

import asyncio
import hashlib
import logging

import msgspec

from sofadb import jsontext
from sofadb.database.contents import Contents, Span
from sofadb.database.meter import Meter, TimedMerger
from sofadb.database.system.users import USERS
from sofadb.errors import BadRequest, ScriptFailed
from sofadb.history.merger import Merger
from sofadb.history.policy import POLICY_ID, FieldName, Policy, parse_policy
from sofadb.history.revision import Revision
from sofadb.history.sharing import Sharing
from sofadb.jsontext import Object
from sofadb.pacing import paced, sized
from sofadb.sandbox.python import PythonSandbox
from sofadb.wire.document import DESIGN, has_field

log = logging.getLogger(__name__)

_PLAIN = Policy()
_NO_MERGING = Policy(mode="off")
"""For users: half of one change to a login and half of another must never make a third."""


async def load_policy(body: bytes, sandbox: PythonSandbox, patient: bool = False) -> Policy:
    """Raises `BadRequest`, naming the place, unless all of the policy can be used.

    If `patient`, a script that is slow to load passes: the machine may only be busy.
    """
    policy = await sized(len(body), parse_policy, body)
    for index, script in enumerate(policy.scripts):
        try:
            await sandbox.check(script)
        except ScriptFailed as failure:
            if patient and "TimeoutError" in failure.reason:
                continue
            raise BadRequest(f"the merge policy: scripts[{index}]: {failure.reason}") from None
    return policy


async def check_field_unused(contents: Contents, name: str) -> None:
    """Before `name` becomes the `conflict_field`."""
    async for page in contents.documents(Span()):
        tops = [(doc_id, top.kept.revision) for doc_id, top in page]
        bodies = {
            doc_id: top.body or b""
            for doc_id, top in tops
            if not (top.deleted or doc_id.startswith(DESIGN))
        }
        used = await paced(list(bodies.values()), lambda _, body: has_field(body, name))
        if True in used:
            raise BadRequest(
                f"the merge policy: conflict_field: the document "
                f"{list(bodies)[used.index(True)]!r:.80} has a field {name!r}: choose another name"
            )


def _what_stands(body: bytes) -> Policy:
    """Of a policy that cannot be used. Devices still send its field, which must not become data."""
    try:
        named = jsontext.decode(body).get("conflict_field")
        return Policy(conflict_field=msgspec.convert(named, FieldName))
    except msgspec.ValidationError:
        return _PLAIN


def as_default(policy: Object | None) -> Revision | None:
    if policy is None:
        return None
    body = jsontext.encode(policy)
    return Revision(f"0-{hashlib.sha256(body).hexdigest()}", (), body)


class Policies:
    """Remembers the last policy seen, so that it is loaded once."""

    def __init__(
        self,
        database: str,
        sandbox: PythonSandbox,
        meter: Meter | None = None,
        default: Revision | None = None,
    ) -> None:
        self._meter = meter or Meter()
        self._database = database
        self._sandbox = sandbox
        self._loading = asyncio.Lock()
        self._rev: str | None = None
        self.default, self._policy = default, _PLAIN
        self.sharing: Sharing | None = None
        """That in force, which outlasts a policy that is silent on it or cannot be used."""
        self.problem: str | None = None
        """Why the policy cannot be used. Only replication can bring in such a one."""

    async def follow(self, top: Revision | None) -> None:
        top = top if top and not top.deleted else self.default
        rev = top.id if top else None
        if rev == self._rev:
            return
        async with self._loading:
            if rev != self._rev:
                self._policy, self.problem = await self._load(top)
                self._rev = rev

    async def _load(self, top: Revision | None) -> tuple[Policy, str | None]:
        if not top or not top.body:
            return _PLAIN, None
        try:
            return await load_policy(top.body, self._sandbox, patient=True), None
        except BadRequest as error:
            log.error(
                "database %r keeps both sides of every merge: %r", self._database, error.reason
            )
            return await sized(len(top.body), _what_stands, top.body), error.reason

    @property
    def conflict_field(self) -> str | None:
        """The server reads the documents of a system database itself, so those have none."""
        return None if self._database.startswith("_") else self._policy.conflict_field

    def of(self, doc_id: str) -> Policy:
        """The policy itself merges by the plain rules, so that it cannot lock itself in."""
        if self._database == USERS:
            return _NO_MERGING
        return _PLAIN if doc_id == POLICY_ID else self._policy

    def merger(self, doc_id: str) -> Merger:
        broken = self.problem is not None and self._database != USERS and doc_id != POLICY_ID
        sharing = None if self.sharing is None or doc_id.startswith(DESIGN) else self.sharing
        return TimedMerger(
            self.of(doc_id), doc_id, self._sandbox, broken, sharing, meter=self._meter
        )
