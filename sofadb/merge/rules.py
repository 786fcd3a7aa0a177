"""Rules by JSON Pointer, where `*` is any one key or item."""

import re
from collections.abc import Mapping
from typing import Literal

from sofadb.errors import BadRequest
from sofadb.merge.clash import POINTER_PATTERN, Path, to_path

ANY = "*"
KEYED = "list:"
NAMES = ("counter", "set", "list", "text", "max", "min", "newest", "atomic")
LATER = "later"
"""The rule of a policy's `time_field`. It cannot be named among the rules."""
Fallback = Literal["list", "set", "text", "newest"]


class Rules:
    """The rules at one place in a document and below it. False if there are none."""

    def __init__(self, patterns: list[tuple[Path, str]]) -> None:
        self._patterns = patterns
        self.here = next((rule for path, rule in patterns if not path), None)

    @classmethod
    def parse(cls, rules: Mapping[str, str], time_field: str | None = None) -> "Rules":
        for pointer, rule in rules.items():
            if not re.match(POINTER_PATTERN, pointer):
                raise BadRequest(f"rules: {pointer!r} is not a JSON Pointer such as /lines/*/qty")
            if rule not in NAMES and not (rule.startswith(KEYED) and rule != KEYED):
                known = ", ".join([*NAMES, KEYED + "KEY"])
                raise BadRequest(f"rules: {pointer} has the unknown rule {rule!r}; use {known}")
        patterns = [(to_path(pointer), rule) for pointer, rule in rules.items()]
        if time_field is not None:
            if not re.match(POINTER_PATTERN, time_field) or ANY in to_path(time_field):
                raise BadRequest(f"time_field: {time_field!r} is not a pointer such as /updatedAt")
            patterns.insert(0, (to_path(time_field), LATER))
        # Where two match, the one that names a key beats the one with a * in its place.
        return cls(sorted(patterns, key=lambda pattern: [key == ANY for key in pattern[0]]))

    def __bool__(self) -> bool:
        return bool(self._patterns)

    @property
    def reach_inside(self) -> bool:
        return any(path for path, _ in self._patterns)

    def __getitem__(self, key: str) -> "Rules":
        below = [
            (path[1:], rule) for path, rule in self._patterns if path and path[0] in (key, ANY)
        ]
        return Rules(below) if below else NO_RULES


NO_RULES = Rules([])
