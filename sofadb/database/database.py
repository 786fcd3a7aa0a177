"""A Database: documents with histories, a feed of changes, and local documents."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

import msgspec

from sofadb.database import layout
from sofadb.database.blobs import Blobs
from sofadb.database.caller import Caller
from sofadb.database.committer import Committer
from sofadb.database.contents import Contents
from sofadb.database.designs import Design, Designs, user_context, validate
from sofadb.database.distrust import distrust
from sofadb.database.document import DESIGN, Limits, check_size, flat
from sofadb.database.draft import Draft
from sofadb.database.intents import Intent
from sofadb.database.jobdocs import REPLICATOR, hide_secrets
from sofadb.database.layout import Keys, Listing, Local
from sofadb.database.meter import Meter, MeteredWriter
from sofadb.database.policies import Policies, load_policy
from sofadb.database.sandbox import Sandbox
from sofadb.database.userdocs import USERS, admit_user, check_pushed_users
from sofadb.database.writer import Job
from sofadb.errors import Conflict
from sofadb.history.graph import Author, Step
from sofadb.history.policy import POLICY_ID
from sofadb.history.push import receive, refold
from sofadb.history.revision import Revision
from sofadb.history.write import Edit, Terms, write
from sofadb.javascript.pool import Pool
from sofadb.storage.contract import Store, Values, is_current

T = TypeVar("T")


class Database:
    def __init__(
        self,
        name: str,
        listing: Listing,
        store: Store,
        committer: Committer,
        author: Author,
        limits: Limits,
        sandbox: Sandbox,
        meter: Meter,
        javascript: Pool,
        on_designs: Callable[["Database"], None],
    ) -> None:
        self.name = name
        self.listing = listing
        self.limits = limits
        self.author = author
        self.keys = Keys(listing.uid)
        self.contents = Contents(store, self.keys)
        self.sandbox = sandbox
        self.javascript = javascript
        self._on_designs = on_designs
        self._followed = -1
        self._designs = -1, Designs([])
        self.blobs = Blobs(store, committer, self.keys)
        self.meter = meter
        self.policies = Policies(name, sandbox, meter)
        self.writer = MeteredWriter(meter, store, committer, self.keys, self.follow_designs)
        self.instance = str(max(listing.created, store.opened))
        """Changes whenever the database may have been replaced by an older copy."""
        self.store = store
        self.commit = partial(committer.commit_one, self.keys)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Contents]:
        async with self.store.snapshot() as reader:
            yield Contents(reader, self.keys)

    async def wait(self, since: int, also: Values | None = None) -> None:
        """Return once there is a change after `since`, the database is gone, or `also` changes."""
        packed = await self.store.get(self.keys.state)
        if packed and layout.unpack_state(packed).seq <= since:
            await self.store.changed({self.keys.state: packed, **(also or {})})

    async def follow_designs(self) -> Designs:
        """Bring the design documents, and the policy among them, up to date."""
        if is_current(self.store, self._followed):
            return self._designs[1]
        commits, version = self.store.commits, (await self.contents.state()).designs
        if version > self._designs[0]:
            await self.policies.follow((await self.contents.past(POLICY_ID)).top)
            designs = await Designs.load(self.contents)
            if version > self._designs[0]:
                self._designs = version, designs
                self._on_designs(self)
        self._followed = commits
        return self._designs[1]

    async def _validate(
        self, doc_id: str, old: Revision | None, new: Revision, caller: Caller
    ) -> None:
        if not doc_id.startswith(DESIGN):
            user = user_context(self.name, caller)
            await validate(
                self._designs[1], self.javascript, doc_id, (old, new), user, self.listing.security
            )

    async def write(self, doc_id: str, intent: Intent, terms: Terms, caller: Caller) -> Step:
        return await self.run(self.write_job(doc_id, intent, terms, caller))

    async def run(self, job: Job[T]) -> T:
        await self.writer.run([job])
        return job.result()

    def write_job(self, doc_id: str, intent: Intent, terms: Terms, caller: Caller) -> Job[Step]:
        """A client's write, for `writer` to run, perhaps with others."""

        async def work(draft: Draft) -> Step:
            caller.check_may_write(doc_id)
            top = draft.top
            if terms.key and top and (earlier := await draft.written_with(terms.key)):
                return Step("merged" if earlier.stale else "ok", earlier.id, top)
            secrets = None
            try:
                edit = intent if isinstance(intent, Edit) else await intent(draft)
                if self.name == REPLICATOR and not doc_id.startswith(DESIGN):
                    edit, secrets = await self._masked(doc_id, edit)
                if self.name == USERS and not doc_id.startswith(DESIGN):
                    edit = await admit_user(
                        doc_id, edit, top, caller, self.limits.password_iterations
                    )
                referee = self.policies.referee(doc_id)
                step = await write(draft, top, edit, terms, self.author, referee)
            except Conflict as refusal:
                if top and not top.deleted:
                    refusal.details["doc"] = msgspec.Raw(flat(doc_id, top))
                raise
            if step.status == "merged":
                check_size(step.top.body or b"", self.limits, "the merged document")
            if doc_id == POLICY_ID and not step.top.deleted:
                await load_policy(step.top.body or b"", self.sandbox)
            elif doc_id.startswith(DESIGN) and not step.top.deleted:
                await Design(doc_id, step.top.data).check(self.javascript)
            elif self._designs[1].validators:
                await self._validate(doc_id, top, step.top, caller)
            await draft.apply(step, self.author.now())
            if secrets:
                draft.keep_secrets(secrets)
            return step

        return Job(doc_id, work)

    async def _masked(self, doc_id: str, edit: Edit) -> tuple[Edit, bytes]:
        if edit.deleted:
            return Edit(edit.base, b"{}", deleted=True), layout.pack({})
        body, secrets = hide_secrets(edit.body, await self.contents.secrets(doc_id))
        return Edit(edit.base, body), secrets

    def push_job(self, doc_id: str, revisions: list[Revision], caller: Caller) -> Job[Step]:
        """A replicator's write. The pushed top comes first in `revisions`."""
        return Job(doc_id, lambda draft: self.receive(draft, revisions, caller))

    async def receive(
        self, draft: Draft, revisions: list[Revision], caller: Caller, insist: bool = False
    ) -> Step:
        if (
            draft.top
            and not caller.manages
            and draft.id.startswith(DESIGN)
            and await draft.get(revisions[0].id)
        ):
            # A member's replica sends back the design documents that it pulled, which is no write.
            return Step("ok", draft.top.id, draft.top)
        caller.check_may_write(draft.id)
        referee = self.policies.referee(draft.id)
        if self.name == USERS and not draft.id.startswith(DESIGN):
            check_pushed_users(draft.id, revisions)
        if not caller.manages:
            revisions = distrust(revisions, draft.top, referee.policy.priority, self.author.now())
        try:
            step = await receive(draft, draft.top, revisions, referee, self.author, insist)
        except Conflict as refusal:
            refusal.details["rev"] = draft.top and draft.top.id
            raise
        if self._designs[1].validators and (draft.top is None or draft.top.id != step.top.id):
            await self._validate(draft.id, draft.top, step.top, caller)
            if step.status == "ok" and step.top.join and not caller.manages:
                # A later fold goes back to its heads, so they must not hide anything.
                await self._validate(
                    draft.id, draft.top, await refold(draft, step, referee), caller
                )
        await draft.apply(step, self.author.now())
        return step

    async def run_pushes(self, jobs: Sequence[Job[Any]]) -> None:
        """The policy goes first, because the rest merge by it."""
        if policies := [job for job in jobs if job.id == POLICY_ID]:
            await self.writer.run(policies)
        await self.writer.run([job for job in jobs if job.id != POLICY_ID])

    async def put_local(self, doc_id: str, local: Local | None) -> None:
        """Replace or delete a local document. As in CouchDB, the last write wins."""
        packed = layout.pack(local) if local else None
        await self.commit({self.keys.local(doc_id): packed}, {})
