"""Design documents: their functions, and validating writes with them."""

from collections.abc import Iterator
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.contents import Contents, Span
from sofadb.errors import BadRequest, Forbidden, FunctionFailed, NotFound, Unauthorized
from sofadb.jsontext import Object
from sofadb.merge.entries import lookup
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized
from sofadb.sandbox.javascript import Function, JavaScriptSandbox
from sofadb.wire.document import DESIGN

BUILT_IN_REDUCES = ("_sum", "_count", "_stats")
_ALL_DESIGNS = Span(DESIGN, "_design0", include_last=False)
_VALIDATOR = "validate_doc_update"
_Verdict: Any = tuple[Literal["forbidden", "unauthorized"], str] | None


class View(msgspec.Struct, frozen=True):
    map: str | Object
    """An object describes a Mango index."""
    reduce: str | None = None

    @property
    def has_custom_reduce(self) -> bool:
        return bool(self.reduce and not self.reduce.startswith("_"))


class Design(msgspec.Struct, frozen=True):
    """A part that is malformed fails only when it is used, since replication may bring in any."""

    id: str
    data: Object

    @property
    def is_mango(self) -> bool:
        return self.data.get("language") == "query"

    @property
    def validates(self) -> bool:
        return bool(self.data.get(_VALIDATOR))

    def names(self, section: str) -> list[str]:
        found = self.data.get(section)
        return [name for name in found if name != "lib"] if type(found) is dict else []

    def view(self, name: str) -> View:
        if name not in self.names("views"):
            raise NotFound("missing_named_view")
        try:
            view = msgspec.convert(self.data["views"][name], View)
        except msgspec.ValidationError as error:
            raise self._invalid(f"views/{name}: {error}") from None
        if self.is_mango != (type(view.map) is dict):
            raise self._invalid(f"views/{name}/map does not suit the language")
        view = replace(view, reduce=(view.reduce or "").strip())
        if view.reduce and not (view.has_custom_reduce or view.reduce in BUILT_IN_REDUCES):
            raise self._invalid(f"views/{name}/reduce: use one of {', '.join(BUILT_IN_REDUCES)}")
        return view

    def function(self, *path: str) -> Function:
        source = lookup(self.data, path)
        if source is ABSENT:
            raise NotFound("missing")
        if type(source) is not str or self.data.get("language", "javascript") != "javascript":
            raise self._invalid(f"{'/'.join(path)} must be JavaScript, in a string")
        seen = self.data
        if path[0] == "views":
            # A view sees views/lib alone, so that a change elsewhere does not rebuild its index.
            seen = {"views": {"lib": self.data["views"].get("lib")}}
        return Function.of(f"{self.id}/{'/'.join(path)}", source, seen)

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
        """Raise `BadRequest` unless every function compiles."""
        for section in ("views", "filters"):
            if type(self.data.get(section, {})) is not dict:
                raise self._invalid(f"{section} must be an object")
        for path in self._function_paths():
            try:
                await pool.call(type(None), self.function(*path), "compile", b"null")
            except FunctionFailed as failure:
                raise BadRequest(failure.reason, "compilation_error") from None

    def _function_paths(self) -> Iterator[tuple[str, ...]]:
        for name in self.names("filters"):
            yield "filters", name
        if self.validates:
            yield (_VALIDATOR,)
        for name in self.names("views"):
            view = self.view(name)
            if not self.is_mango:
                yield "views", name, "map"
            if view.has_custom_reduce:
                yield "views", name, "reduce"


class Designs:
    """The live design documents of one database, as of some moment."""

    def __init__(self, designs: list[Design]) -> None:
        self._by_id = {design.id: design for design in designs}
        self.validators = [each for each in designs if each.validates]

    @classmethod
    async def load(cls, contents: Contents) -> "Designs":
        designs = []
        async for page in contents.documents(_ALL_DESIGNS):
            for doc_id, top in page:
                if (body := top.kept.revision.body) and not top.kept.revision.deleted:
                    designs.append(Design(doc_id, await sized(len(body), jsontext.decode, body)))
        return cls(designs)

    def __iter__(self) -> Iterator[Design]:
        return iter(self._by_id.values())

    def __getitem__(self, doc_id: str) -> Design:
        if doc_id not in self._by_id:
            raise NotFound("missing")
        return self._by_id[doc_id]
