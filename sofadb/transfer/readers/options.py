"""What the user has said about a file."""

import msgspec

from sofadb.errors import BadRequest

_FOR_TABLES = {"header_line", "columns", "types", "infer_types", "decimal", "trim"}
_ONLY_FOR = {
    "csv": _FOR_TABLES | {"delimiter"},
    "xlsx": _FOR_TABLES | {"sheet"},
    "json": {"rows"},
    "jsonl": {"rows"},
}


class Options(msgspec.Struct, frozen=True, kw_only=True):
    format: str | None = None
    encoding: str | None = None
    id_field: str | None = None
    keep_revisions: bool = False
    rows: tuple[str, ...] | None = None
    """The steps of the pointer to the list of rows."""
    sheet: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    columns: tuple[str, ...] = ()
    types: tuple[tuple[str, str], ...] = ()
    infer_types: bool = False
    decimal: str | None = None
    trim: bool = False

    def given_for(self, kind: str) -> set[str]:
        """Of the options that suit only some formats, those of this one that were given."""
        unset = Options()
        return {n for n in _ONLY_FOR.get(kind, ()) if getattr(self, n) != getattr(unset, n)}

    def check(self, kind: str) -> None:
        """An option that would do nothing shows that the file is not what its user thinks."""
        if self.keep_revisions and kind in ("csv", "xlsx", "geojson"):
            raise BadRequest(f"it is read as {kind}, and --keep-revisions needs a dump in JSON")
        for other in _ONLY_FOR:
            for name in sorted(self.given_for(other) - self.given_for(kind)):
                flag = "type" if name == "types" else name.replace("_", "-")
                instead = "" if "xlsx" in (kind, other) else f", or add --format {other}"
                raise BadRequest(f"it is read as {kind}: leave out --{flag}{instead}")
