"""What a write must pass before it changes a draft: rights, limits, the policy and validators."""

from collections.abc import Callable

import msgspec

from sofadb.database import jobsecrets
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.designs import Design, Designs, user_context, validate
from sofadb.database.distrust import distrust
from sofadb.database.document import DESIGN, Limits, check_size, flat
from sofadb.database.draft import Draft
from sofadb.database.intents import Intent
from sofadb.database.jobdocs import is_job
from sofadb.database.layout import Security
from sofadb.database.policies import Policies, load_policy
from sofadb.database.sandbox import Sandbox
from sofadb.database.userdocs import USERS, admit_user, check_pushed_users
from sofadb.errors import Conflict
from sofadb.history.graph import Author, Step
from sofadb.history.policy import POLICY_ID
from sofadb.history.push import receive, receive_together, refold
from sofadb.history.referee import Referee
from sofadb.history.revision import Revision
from sofadb.history.write import Edit, Terms, write
from sofadb.javascript.pool import Pool
from sofadb.pacing import sized


class Admission:
    """The two ways into one database: `write` for a client, and `receive` for a replicator."""

    def __init__(
        self,
        name: str,
        contents: Contents,
        author: Author,
        limits: Limits,
        policies: Policies,
        sandbox: Sandbox,
        javascript: Pool,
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

    async def write(self, intent: Intent, terms: Terms, caller: Caller, draft: Draft) -> Step:
        doc_id, top = draft.id, draft.top
        is_design = doc_id.startswith(DESIGN)
        caller.check_may_write(doc_id)
        if terms.key and top and (earlier := await draft.written_with(terms.key)):
            return Step("merged" if earlier.stale else "ok", earlier.id, top)
        secrets = None
        try:
            edit = intent if isinstance(intent, Edit) else await intent(draft)
            if is_job(self._name, doc_id):
                edit, secrets = await sized(len(edit.body), jobsecrets.admit_job, edit)
            elif self._name == USERS and not is_design:
                edit = await admit_user(doc_id, edit, top, caller, self._limits.password_iterations)
            referee = self._policies.referee(doc_id)
            step = await write(
                draft, top, edit, terms, self._author, referee, self._limits.document_bytes
            )
        except Conflict as refusal:
            if top and not top.deleted:
                refusal.details["doc"] = msgspec.Raw(flat(doc_id, top))
            raise
        # A join may be over the limit, but no replica would take an edit that is.
        check_size(edit.body, self._limits, "the document")
        if step.status == "merged":
            check_size(step.top.body or b"", self._limits, "the merged document")
        if is_design:
            await self._check_design(doc_id, step.top)
        elif self.designs.validators:
            await self._validate(doc_id, top, step.top, caller)
        if secrets is not None:
            await jobsecrets.check_masks(self._contents, draft, step.top, secrets)
        await draft.apply(step, self._author.now())
        if secrets is not None:
            await jobsecrets.keep(self._contents, draft, secrets)
        return step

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
        referee = self._policies.referee(draft.id)
        revisions = await self._checked(draft, revisions, caller, referee)
        try:
            step = await receive(draft, draft.top, revisions, referee, self._author, insist)
        except Conflict as refusal:
            refusal.details["rev"] = draft.top and draft.top.id
            raise
        if self.designs.validators and (draft.top is None or draft.top.id != step.top.id):
            await self._validate(draft.id, draft.top, step.top, caller)
            if step.status == "ok" and step.top.join and not caller.manages:
                # A later fold goes back to its heads, so they must not hide anything.
                await self._validate(
                    draft.id, draft.top, await refold(draft, step, referee), caller
                )
        await draft.apply(step, self._author.now())
        if step.top.deleted and is_job(self._name, draft.id):
            await jobsecrets.keep(self._contents, draft, {})
        return step

    async def receive_together(
        self, draft: Draft, pushes: list[list[Revision]], caller: Caller
    ) -> None:
        """Insist on all these edits of a document that is here, or raise and take none."""
        assert draft.top
        caller.check_may_write(draft.id)
        referee = self._policies.referee(draft.id)
        pushes = [await self._checked(draft, revisions, caller, referee) for revisions in pushes]
        step = await receive_together(draft, draft.top, pushes, referee, self._author)
        if self.designs.validators:
            await self._validate(draft.id, draft.top, step.top, caller)
        await draft.apply(step, self._author.now())

    async def _checked(
        self, draft: Draft, revisions: list[Revision], caller: Caller, referee: Referee
    ) -> list[Revision]:
        if self._name == USERS and not draft.id.startswith(DESIGN):
            check_pushed_users(draft.id, revisions)
        elif is_job(self._name, draft.id):
            size = sum(revision.size for revision in revisions)
            revisions = await sized(size, jobsecrets.admit_pushed_jobs, revisions)
        if caller.manages:
            return revisions
        return distrust(revisions, draft.top, referee.policy.priority, self._author.now())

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
