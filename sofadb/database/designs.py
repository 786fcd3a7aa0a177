"""Design documents: their functions, and validating writes with them."""

import re
from collections.abc import Iterator
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.contents import Contents, Span
from sofadb.errors import BadRequest, Forbidden, FunctionFailed, NotFound, Unauthorized
from sofadb.jsontext import Json, Object
from sofadb.merge.entries import lookup
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized
from sofadb.sandbox.javascript import Function, JavaScriptSandbox
from sofadb.wire.document import DESIGN
from sofadb.wording.shapes import misfit

_BUILT_IN_REDUCE = re.compile(
    r"_(sum|count|stats|approx_count_distinct|first|last|(top|bottom)_(100|[1-9][0-9]?))\b"
)
_ALL_DESIGNS = Span(DESIGN, "_design0", include_last=False)
_VALIDATOR = "validate_doc_update"
_Verdict: Any = tuple[Literal["forbidden", "unauthorized"], str] | None


class View(msgspec.Struct, frozen=True):
    map: str | Object
    """An object describes a Mango index."""
    reduce: str | None = None
    options: Json = None

    @property
    def is_raw(self) -> bool:
        return type(self.options) is dict and self.options.get("collation") == "raw"

    @property
    def has_custom_reduce(self) -> bool:
        return bool(self.reduce and not self.reduce.startswith("_"))


class Options(msgspec.Struct, frozen=True):
    include_design: bool = False
    local_seq: bool = False
    partitioned: bool = False


class Design(msgspec.Struct, frozen=True):
    """A part that is malformed fails only when it is used, since replication may bring in any."""

    id: str
    data: Object
    classic: bool = False
    """It is in a classic database, where its functions and selectors behave just as in CouchDB."""
    conflict_field: str | None = None
    """Where its functions and selectors see conflict entries."""

    @property
    def is_mango(self) -> bool:
        return self.data.get("language") == "query"

    @property
    def _is_javascript(self) -> bool:
        return bool(self.data.get("language", "javascript") == "javascript")

    @property
    def validates(self) -> bool:
        return bool(self.data.get(_VALIDATOR))

    @property
    def autoupdate(self) -> bool:
        chosen = self.data.get("autoupdate")
        return (chosen.get("views") if type(chosen) is dict else chosen) is not False

    @property
    def options(self) -> Options:
        try:
            return msgspec.convert(self.data.get("options", {}), Options)
        except msgspec.ValidationError as error:
            raise self._invalid(misfit(error, Options, None, "options")) from None

    def names(self, section: str) -> list[str]:
        found = self.data.get(section)
        return [name for name in found if name != "lib"] if type(found) is dict else []

    def view(self, name: str) -> View:
        if name not in self.names("views"):
            raise NotFound("missing_named_view")
        try:
            view = msgspec.convert(self.data["views"][name], View)
        except msgspec.ValidationError as error:
            raise self._invalid(misfit(error, View, None, f"views/{name}")) from None
        if self.is_mango != (type(view.map) is dict):
            raise self._invalid(f"views/{name}/map does not suit the language")
        view = replace(view, reduce=(view.reduce or "").strip())
        if not view.reduce or view.has_custom_reduce:
            return view
        if not (built_in := _BUILT_IN_REDUCE.match(view.reduce)):
            raise self._invalid(f"views/{name}/reduce: {view.reduce!r:.40} is not built in")
        return replace(view, reduce=built_in[0])

    def function(self, *path: str) -> Function:
        source = lookup(self.data, path)
        if source is ABSENT:
            raise NotFound("missing")
        if type(source) is not str or not self._is_javascript:
            raise self._invalid(f"{'/'.join(path)} must be JavaScript, in a string")
        seen = self.data
        if path[0] == "views":
            # A view sees views/lib alone, so that a change elsewhere does not rebuild its index.
            seen = {"views": {"lib": self.data["views"].get("lib")}}
        return Function.of(f"{self.id}/{'/'.join(path)}", source, seen, self.classic)

    async def validate(self, javascript: JavaScriptSandbox, arguments: bytes) -> None:
        try:
            verdict = await javascript.call(
                _Verdict, self.function(_VALIDATOR), "validate", arguments
            )
        except (FunctionFailed, BadRequest) as failure:
            # A rule that cannot be run must not let the write through.
            raise Forbidden(failure.reason) from None
        if verdict:
            raise (Forbidden if verdict[0] == "forbidden" else Unauthorized)(verdict[1])

    def _invalid(self, reason: str) -> BadRequest:
        return BadRequest(f"{self.id}: {reason}", "invalid_design_doc")

    async def check(self, pool: JavaScriptSandbox) -> None:
        """Raise `BadRequest` unless it may be stored."""
        if self.options.partitioned:
            raise self._invalid("options/partitioned is not supported")
        for section in ("views", "filters"):
            if type(self.data.get(section, {})) is not dict:
                raise self._invalid(f"{section} must be an object")
        for path in self._function_paths():
            try:
                await pool.call(type(None), self.function(*path), "compile", b"null")
            except FunctionFailed as failure:
                raise BadRequest(failure.reason, "compilation_error") from None

    def _function_paths(self) -> Iterator[tuple[str, ...]]:
        """CouchDB compiles only views, and only in a language that it has."""
        if not self.classic:
            yield from (("filters", name) for name in self.names("filters"))
            if self.validates:
                yield (_VALIDATOR,)
        elif not (self._is_javascript or self.is_mango):
            return
        for name in self.names("views"):
            view = self.view(name)
            if not self.is_mango:
                yield "views", name, "map"
            if view.has_custom_reduce:
                yield "views", name, "reduce"


class Designs:
    """The live design documents of one database, as of some moment."""

    def __init__(
        self, designs: list[Design], classic: bool = False, conflict_field: str | None = None
    ) -> None:
        self.classic, self.conflict_field = classic, conflict_field
        self._by_id = {design.id: design for design in designs}
        self.validators = [each for each in designs if each.validates]

    @classmethod
    async def load(
        cls, contents: Contents, classic: bool = False, conflict_field: str | None = None
    ) -> "Designs":
        designs = []
        async for page in contents.documents(_ALL_DESIGNS):
            for doc_id, top in page:
                if (body := top.kept.revision.body) and not top.kept.revision.deleted:
                    data = await sized(len(body), jsontext.decode, body)
                    designs.append(Design(doc_id, data, classic, conflict_field))
        return cls(designs, classic, conflict_field)

    def __iter__(self) -> Iterator[Design]:
        return iter(self._by_id.values())

    def __getitem__(self, doc_id: str) -> Design:
        if doc_id not in self._by_id:
            raise NotFound("missing")
        return self._by_id[doc_id]
