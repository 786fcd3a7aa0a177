"""The JSON of Mango's requests: a query, and a new index."""

from typing import Annotated, Literal, Self

import msgspec

from sofadb.errors import BadRequest, bad_query
from sofadb.jsontext import Json, Object
from sofadb.wire.document import DESIGN
from sofadb.wording.shapes import misfit, no_such_field

_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_Name = Annotated[str, msgspec.Meta(max_length=1000)]
_Given = Annotated[str, msgspec.Meta(min_length=1)]
SortField = (
    _Given | Annotated[dict[str, Literal["asc", "desc"]], msgspec.Meta(min_length=1, max_length=1)]
)

_WHAT = "the request body"
_ERRORS = {
    "bookmark": "invalid_bookmark",
    "fields": "invalid_fields",
    "index": "invalid_index",
    "limit": "invalid_non_neg_integer",
    "r": "invalid_pos_integer",
    "skip": "invalid_non_neg_integer",
    "sort": "invalid_sort_json",
    "type": "invalid_index",
    "use_index": "invalid_index_name",
}


class _Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    @classmethod
    def parse(cls, body: Object) -> Self:
        """Refuses with the `error` that CouchDB has for the first member at fault."""
        try:
            return msgspec.convert(body, cls)
        except msgspec.ValidationError as error:
            raise cls._fault(body) or BadRequest(misfit(error, cls, body, _WHAT)) from None

    @classmethod
    def _fault(cls, body: Object) -> BadRequest | None:
        members = {each.name: each for each in msgspec.structs.fields(cls)}
        for name, member in members.items():
            if name in body:
                try:
                    msgspec.convert(body[name], member.type)
                except msgspec.ValidationError as error:
                    code = "invalid_boolean" if member.type is bool else _ERRORS.get(name)
                    return BadRequest(misfit(error, member.type, body[name], _WHAT, name), code)
            elif member.required:
                return BadRequest(f"Missing required key: {name}", "missing_required_key")
        for name in body.keys() - members:
            reason = f"{_WHAT} {no_such_field(name, list(members))}"
            return BadRequest(reason, "invalid_key", f"Invalid key {name:.80} for this request.")
        return None


class Query(_Request, frozen=True):
    selector: Json
    fields: Annotated[list[_Name], msgspec.Meta(max_length=1000)] | Literal["all_fields"] = []
    sort: list[SortField] = []
    limit: _Count = 25
    skip: _Count = 0
    bookmark: str | None = None
    use_index: str | list[str] | None = []
    allow_fallback: bool = True
    conflicts: bool = False
    update: bool = True
    execution_stats: bool = False
    stale: Literal["ok", "update_after", "false"] | bool = False
    partition: str = ""
    # These tune a cluster, and mean nothing here.
    r: Annotated[int, msgspec.Meta(ge=1)] = 1
    stable: bool = False

    def __post_init__(self) -> None:
        if self.partition:
            raise bad_query("partition is not supported")

    @property
    def waits(self) -> bool:
        """For its index to be up to date."""
        return self.update and self.stale in (False, "false")

    @property
    def asked(self) -> list[str]:
        """The id of the design document in `use_index`, and perhaps the name of an index."""
        names = self.use_index or []
        if isinstance(names, str):
            names = names.removeprefix(DESIGN).split("/")
        if len(names) > 2:
            raise BadRequest("use_index must be DESIGN or DESIGN/NAME", "invalid_index_name")
        return [*map(design_id, names[:1]), *names[1:]]


class _Fields(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    fields: Annotated[list[SortField], msgspec.Meta(min_length=1)]
    partial_filter_selector: Object = {}


class NewIndex(_Request, frozen=True):
    index: _Fields
    ddoc: _Given | None = None
    name: _Given | None = None
    type: Literal["json"] = "json"
    partitioned: bool | None = None
    w: Json = 1

    def __post_init__(self) -> None:
        if self.partitioned:
            raise bad_query("partitioned is not supported")


def directions(fields: list[SortField]) -> dict[str, str]:
    found: dict[str, str] = {}
    for field in fields:
        found |= {field: "asc"} if isinstance(field, str) else field
    if len(set(found.values())) > 1:
        raise BadRequest("all fields must sort in the same direction", "unsupported_mixed_sort")
    return found


def design_id(name: str) -> str:
    return name if name.startswith(DESIGN) else DESIGN + name
