"""A database's Policy: how its documents merge. It lives in a document, so it replicates."""

from typing import Literal

import msgspec

from sofadb import jsontext

POLICY_ID = "_design/merge"


class Policy(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    mode: Literal["keys", "off"] = "keys"
    on_conflict: Literal["keep", "reject"] = "keep"
    priority: tuple[str, ...] = ()


def parse_policy(body: bytes) -> Policy:
    """Raises `BadRequest`, naming the place, if the policy is not valid."""
    return jsontext.parse_as(Policy, body, "the merge policy")
