"""What every reader yields."""

from typing import TypeAlias

import msgspec

from sofadb.jsontext import Object

MAX_ROW = 64 << 20
"""Characters. A server takes no larger request by default, and this bounds our memory."""
TOO_LONG = f"the row is longer than {MAX_ROW >> 20} MiB"


class Row(msgspec.Struct, frozen=True):
    line: int
    doc: Object
    size: int


class Rejected(msgspec.Struct, frozen=True):
    line: int
    reason: str
    id: str | None = None


Read: TypeAlias = Row | Rejected
