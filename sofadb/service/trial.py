"""A merge that writes nothing, for `sofadb merge` and the console's playground."""

import msgspec

from sofadb.database.database import Database
from sofadb.database.policies import load_policy
from sofadb.errors import BadRequest, Forbidden
from sofadb.history.merger import Merger, MergeResult
from sofadb.history.policy import Policy
from sofadb.history.revision import Revision
from sofadb.history.scripts import Runner
from sofadb.history.sharing import Sharing
from sofadb.wire.document import Limits, SentDocument, parse_flat


class Side(msgspec.Struct, frozen=True):
    name: str
    """What an error calls it."""
    doc: SentDocument


def parse_side(text: bytes | msgspec.Raw, limits: Limits, name: str) -> Side:
    doc = parse_flat(text, limits, name)
    if doc.deleted:
        raise BadRequest(f"{name} is a deleted document, and a delete wins without a merge")
    return Side(name, doc)


def trial_id(sides: list[Side]) -> str:
    """The id that scripts see, unless the caller names one."""
    return next((side.doc.id for side in reversed(sides) if side.doc.id), "doc")


def merger_of(policy: Policy, doc_id: str, runner: Runner) -> Merger:
    sharing = policy.sharing if isinstance(policy.sharing, Sharing) else None
    return Merger(policy, doc_id, runner, sharing=sharing)


async def try_merge(merger: Merger, sides: list[Side]) -> MergeResult:
    """Merge base, older and newer. Raises if newer breaks the schema, or a script fails."""
    base, older, newer = (Revision(side.doc.rev or "", (), side.doc.body) for side in sides)
    if merger.has_schema_for(deleted=False):
        try:
            await merger.validate(sides[-1].doc.body)
        except Forbidden as error:
            raise error.at(sides[-1].name) from None
    result = await merger.merge(base, older, newer)
    if result.failure:
        raise result.failure
    return result


async def in_database(
    database: Database, sides: list[Side], doc_id: str | None, policy: SentDocument | None
) -> MergeResult:
    """By its policy, unless another is given. A plain `Merger` keeps a trial out of the metrics."""
    doc_id, sandbox = doc_id or trial_id(sides), database.shared.python
    if policy:
        return await try_merge(
            merger_of(await load_policy(policy.body, sandbox), doc_id, sandbox), sides
        )
    await database.follow_designs()
    stored = database.policies.merger(doc_id)
    return await try_merge(
        Merger(stored.policy, doc_id, sandbox, stored.broken, stored.sharing), sides
    )
