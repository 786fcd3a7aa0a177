"""Jobs that a CouchDB peer pushes into `_replicator`.

A peer names its revisions as it likes, and never compares their bodies. So a leaf can be masked
and keep its id. That is done first, since it may be stored in a note or off the top.
"""

from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from sofadb.couch.leaves import Leaf
from sofadb.database.contents import Contents
from sofadb.database.system import jobs
from sofadb.database.writing.draft import Draft
from sofadb.errors import SofaError
from sofadb.history.kinship import held
from sofadb.history.revision import rev_order
from sofadb.pacing import sized


async def take_masked(
    contents: Contents,
    draft: Draft,
    leaves: list[Leaf],
    take: Callable[[Draft, list[Leaf]], Awaitable[dict[str, SofaError]]],
) -> dict[str, SofaError]:
    """Have `take` store the leaves masked, and keep the secrets of new ones that reach the top."""
    masked, offered = [], {}
    for leaf in leaves:
        body, secrets = await sized(len(leaf.doc.body), jobs.separate, leaf.doc.body)
        masked.append(replace(leaf, doc=replace(leaf.doc, body=body)))
        if secrets and not leaf.doc.deleted and not await draft.get(leaf.rev):
            offered[leaf.rev] = secrets
    before = draft.top
    refused = await take(draft, masked)
    if draft.top and draft.top is not before:
        given: jobs.Secrets = {}
        # CouchDB's winner comes last, so its password stands.
        for rev in sorted(offered, key=rev_order):
            if (taken := await draft.get(rev)) and await held(draft, draft.top, [taken]):
                given |= offered[rev]
        await jobs.keep(contents, draft, given)
    return refused
