"""What a merge returns: the merged data, and the values that lost."""

from typing import Literal, TypeAlias

import msgspec

from sofadb.jsontext import Json, Object

Reason: TypeAlias = Literal[
    "both_changed",
    "both_added",
    "changed_removed",
    "both_moved",
    "no_base",
    "merge_off",
    "invalid",
    "script_failed",
]
Path: TypeAlias = tuple[str, ...]


class Clash(msgspec.Struct, frozen=True):
    """The value that `path` would hold had the other side won: `ABSENT` for a removal.

    A path goes through object keys only, so later edits cannot shift it.
    """

    path: Path
    reason: Reason
    loser: Json
    failure: tuple[str, str] | None = None
    """The name and the error of the script whose failure is the reason."""

    def describe(self) -> Object:
        return {"path": to_pointer(self.path), "reason": self.reason}


class Merged(msgspec.Struct, frozen=True):
    data: Object
    clashes: list[Clash]
    contested: list[Path] = []
    """Where the result depends on which side is the newer."""


def to_pointer(path: Path) -> str:
    return "".join("/" + key.replace("~", "~0").replace("/", "~1") for key in path)


def to_path(pointer: str) -> Path:
    return tuple(key.replace("~1", "/").replace("~0", "~") for key in pointer.split("/")[1:])


POINTER_PATTERN = r"^(/([^~/]|~[01])*)+\Z"
"""A JSON Pointer to something inside a document."""
