"""What a write must pass before it changes a draft: rights, limits, the policy and validators."""

from collections.abc import Callable

import msgspec

from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.designs import Design, Designs, user_context, validate
from sofadb.database.layout import Security
from sofadb.database.policies import Policies, load_policy
from sofadb.database.system import jobs
from sofadb.database.system.users import USERS, admit_user, check_pushed_users
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.push import distrust
from sofadb.database.writing.requests import Intent
from sofadb.errors import Conflict
from sofadb.history.graph import Author, Decision
from sofadb.history.merger import Merger
from sofadb.history.policy import POLICY_ID
from sofadb.history.push import receive, receive_together, refold
from sofadb.history.revision import Revision
from sofadb.history.write import Edit, WriteOptions, write
from sofadb.pacing import sized
from sofadb.sandbox.javascript import JavaScriptSandbox
from sofadb.sandbox.python import PythonSandbox
from sofadb.wire.document import DESIGN, Limits, check_size, flat
from sofadb.wire.job import is_job


class Admission:
    """The two ways into one database: `write` for a client, and `receive` for a replicator."""

    def __init__(
        self,
        name: str,
        contents: Contents,
        author: Author,
        limits: Limits,
        policies: Policies,
        sandbox: PythonSandbox,
        javascript: JavaScriptSandbox,
        security: Callable[[], Security | None],
    ) -> None:
        self._name = name
        self._contents = contents
        self._author = author
        self._limits = limits
        self._policies = policies
        self._sandbox = sandbox
        self._javascript = javascript
        self._security = security
        self.designs = Designs([])
        """The database brings these up to date before each attempt to write."""

    async def write(
        self, intent: Intent, terms: WriteOptions, caller: Caller, draft: Draft
    ) -> Decision:
        doc_id, top = draft.id, draft.top
        is_design = doc_id.startswith(DESIGN)
        caller.check_may_write(doc_id)
        if terms.key and top and (earlier := await draft.written_with(terms.key)):
            return Decision("merged" if earlier.stale else "ok", earlier.id, top)
        secrets = None
        try:
            edit = intent if isinstance(intent, Edit) else await intent(draft)
            if is_job(self._name, doc_id):
                edit, secrets = await sized(len(edit.body), jobs.admit_job, edit)
            elif self._name == USERS and not is_design:
                edit = await admit_user(doc_id, edit, top, caller, self._limits.password_iterations)
            merger = self._policies.merger(doc_id)
            decision = await write(
                draft, top, edit, terms, self._author, merger, self._limits.document_bytes
            )
        except Conflict as refusal:
            if top and not top.deleted:
                refusal.details["doc"] = msgspec.Raw(flat(doc_id, top))
            raise
        # A join may be over the limit, but no replica would take an edit that is.
        check_size(edit.body, self._limits, "the document")
        if decision.status == "merged":
            check_size(decision.top.body or b"", self._limits, "the merged document")
        if is_design:
            await self._check_design(doc_id, decision.top)
        elif self.designs.validators:
            await self._validate(doc_id, top, decision.top, caller)
        if secrets is not None:
            await jobs.check_masks(self._contents, draft, decision.top, secrets)
        await draft.apply(decision, self._author.now())
        if secrets is not None:
            await jobs.keep(self._contents, draft, secrets)
        return decision

    async def receive(
        self, draft: Draft, revisions: list[Revision], caller: Caller, insist: bool = False
    ) -> Decision:
        if (
            draft.top
            and not caller.manages
            and draft.id.startswith(DESIGN)
            and await draft.get(revisions[0].id)
        ):
            # A member's replica sends back the design documents that it pulled, which is no write.
            return Decision("ok", draft.top.id, draft.top)
        caller.check_may_write(draft.id)
        merger = self._policies.merger(draft.id)
        revisions = await self._checked(draft, revisions, caller, merger)
        try:
            decision = await receive(draft, draft.top, revisions, merger, self._author, insist)
        except Conflict as refusal:
            refusal.details["rev"] = draft.top and draft.top.id
            raise
        if self.designs.validators and (draft.top is None or draft.top.id != decision.top.id):
            await self._validate(draft.id, draft.top, decision.top, caller)
            if decision.status == "ok" and decision.top.join and not caller.manages:
                # A later fold goes back to its heads, so they must not hide anything.
                await self._validate(
                    draft.id, draft.top, await refold(draft, decision, merger), caller
                )
        await draft.apply(decision, self._author.now())
        if decision.top.deleted and is_job(self._name, draft.id):
            await jobs.keep(self._contents, draft, {})
        return decision

    async def receive_together(
        self, draft: Draft, pushes: list[list[Revision]], caller: Caller
    ) -> None:
        """Insist on all these edits of a document that is here, or raise and take none."""
        assert draft.top
        caller.check_may_write(draft.id)
        merger = self._policies.merger(draft.id)
        pushes = [await self._checked(draft, revisions, caller, merger) for revisions in pushes]
        decision = await receive_together(draft, draft.top, pushes, merger, self._author)
        if self.designs.validators:
            await self._validate(draft.id, draft.top, decision.top, caller)
        await draft.apply(decision, self._author.now())

    async def _checked(
        self, draft: Draft, revisions: list[Revision], caller: Caller, merger: Merger
    ) -> list[Revision]:
        if self._name == USERS and not draft.id.startswith(DESIGN):
            check_pushed_users(draft.id, revisions)
        elif is_job(self._name, draft.id):
            size = sum(revision.size for revision in revisions)
            revisions = await sized(size, jobs.admit_pushed_jobs, revisions)
        if caller.manages:
            return revisions
        return distrust(revisions, draft.top, merger.policy.priority, self._author.now())

    async def _check_design(self, doc_id: str, new: Revision) -> None:
        if new.deleted:
            return
        if doc_id == POLICY_ID:
            await load_policy(new.body or b"", self._sandbox)
        else:
            await Design(doc_id, new.data).check(self._javascript)

    async def _validate(
        self, doc_id: str, old: Revision | None, new: Revision, caller: Caller
    ) -> None:
        if not doc_id.startswith(DESIGN):
            user = user_context(self._name, caller)
            await validate(
                self.designs, self._javascript, doc_id, (old, new), user, self._security()
            )
