"""A database's Policy: how its documents merge. It lives in a document, so it replicates."""

from functools import cached_property
from typing import Annotated, Any, Literal

import jsonschema_rs
import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest, Forbidden
from sofadb.history.sharing import Sharing
from sofadb.jsontext import Object
from sofadb.merge.clash import to_pointer
from sofadb.merge.rules import Fallback, Rules
from sofadb.wording.schemas import BAD_REFERENCE, breach

POLICY_ID = "_design/merge"
_UNREADABLE = "it is nested too deeply, or holds too large a number"
FieldName = Annotated[
    str,
    msgspec.Meta(
        pattern="^[^_]",
        max_length=128,
        description="text of 1 to 128 characters that does not start with _",
    ),
]


class Script(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: Annotated[str, msgspec.Meta(min_length=1, max_length=128)]
    source: str


class Policy(msgspec.Struct, frozen=True, forbid_unknown_fields=True, dict=True):
    mode: Literal["keys", "off"] = "keys"
    on_conflict: Literal["keep", "reject"] = "keep"
    require_resolve: bool = False
    priority: tuple[str, ...] = ()
    time_field: str | None = None
    tombstones: Literal["infer", "delete"] = "infer"
    rules: dict[str, str] = {}
    fallback: tuple[Fallback, ...] = ()
    scripts: tuple[Script, ...] = ()
    schema: dict[str, Any] | bool | None = None
    conflict_field: FieldName | None = None
    sharing: Sharing | bool | None = None

    @cached_property
    def rule_tree(self) -> Rules:
        return Rules.parse(self.rules, self.time_field)

    @cached_property
    def validator(self) -> jsonschema_rs.Validator | None:
        if self.schema is None:
            return None
        try:
            return jsonschema_rs.validator_for(self.schema, offline=True)
        except jsonschema_rs.ValidationError as error:
            raise BadRequest(f"schema{_place(error)}: {breach(error)}") from None
        except jsonschema_rs.ReferencingError:
            raise BadRequest(f"schema: {BAD_REFERENCE}") from None
        except ValueError:
            raise BadRequest(f"schema: {_UNREADABLE}") from None

    def violation(self, data: Object) -> str | None:
        """How `data` breaks the schema, if it does."""
        try:
            if self.validator:
                self.validator.validate({k: v for k, v in data.items() if not k.startswith("_")})
        except jsonschema_rs.ValidationError as error:
            return f"{_place(error) or 'the document'} breaks the schema: {breach(error)}"
        except ValueError:
            return f"the document cannot be checked against the schema: {_UNREADABLE}"
        return None


def _place(error: jsonschema_rs.ValidationError) -> str:
    return to_pointer(tuple(map(str, error.instance_path)))


def parse_policy(body: bytes) -> Policy:
    """Raises `BadRequest`, naming the place, if it is not valid. Scripts are not compiled here."""
    policy = jsontext.parse_as(Policy, body, "the merge policy")
    try:
        _ = policy.rule_tree, policy.validator
        if policy.sharing is True:
            raise BadRequest('sharing: name the fields, as in {"writers": ["/owner"]}')
        if policy.sharing:
            policy.sharing.check()
    except BadRequest as error:
        raise error.at("the merge policy") from None
    return policy


def check_no_sharing(doc_id: str, body: bytes) -> None:
    """To a classic database the policy is a design document like any other, with this exception."""
    if doc_id == POLICY_ID and jsontext.decode(body).get("sharing", False) is not False:
        raise Forbidden(
            "a classic database cannot share single documents: nothing would enforce it"
        )
