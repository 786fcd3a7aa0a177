"""From the policy document to the sharing in force. Only `"sharing": false` ends that."""

import msgspec
from msgspec.structs import replace

from sofadb.database.layout import Metadata
from sofadb.errors import BadRequest, Forbidden
from sofadb.history.policy import POLICY_ID
from sofadb.history.revision import Revision
from sofadb.history.sharing import Sharing
from sofadb.jsontext import Json

ADMINS_ONLY = Sharing()


def _said(policy: Revision | None) -> Json:
    return policy.data.get("sharing") if policy and not policy.deleted else None


def in_force(policy: Revision | None, last: Sharing | None) -> Sharing | None:
    """A policy that came by replication may say anything. If it cannot be obeyed, stay closed."""
    if (said := _said(policy)) is None or said is False:
        return last if said is None else None
    try:
        sharing = msgspec.convert(said, Sharing)
        sharing.check()
    except (msgspec.ValidationError, BadRequest):
        return last or ADMINS_ONLY
    return sharing


def check_policy(database: str, policy: Revision, last: Sharing | None) -> None:
    """What a client may make of the policy."""
    said = _said(policy)
    if said and database.startswith("_"):
        raise Forbidden(f"{database} is for server admins only, so it cannot share documents")
    if last and said is None:
        raise Forbidden(
            f"this database shares single documents, and without `sharing` in {POLICY_ID} every "
            'member would see them all: keep it, or first end it with "sharing": false'
        )


def with_sharing(metadata: Metadata, sharing: Sharing | None) -> Metadata:
    return replace(metadata, sharing=sharing, edition=metadata.edition + 1, indexing=True)
