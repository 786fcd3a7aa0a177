"""A policy's scripts: what they are given, and what their answers mean."""

import re
from collections.abc import Sequence
from typing import Protocol

from sofadb import jsontext
from sofadb.errors import ScriptFailed
from sofadb.history.attachments import detach
from sofadb.history.policy import Script
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import POINTER_PATTERN, Clash, Merged, to_path
from sofadb.merge.entries import lookup
from sofadb.pacing import sized


class Runner(Protocol):
    async def run(self, script: Script, arguments: bytes) -> Json:
        """Call the script's `merge` with a JSON array of arguments. Raises `ScriptFailed`."""

    def check_result(self, script: Script, data: Json) -> None:
        """Raise `ScriptFailed` unless `data` may be stored."""


async def consult(
    runner: Runner,
    scripts: Sequence[Script],
    doc_id: str,
    sides: list[Object],
    merged: Merged,
    size: int,
) -> Merged:
    """The first answer that is not None, or else `merged`. `sides` are base, older and newer."""
    context = {
        "id": doc_id,
        "merged": merged.data,
        "clashes": [c.describe() for c in merged.clashes],
    }
    arguments = await sized(size, jsontext.encode, [*sides, context])
    for script in scripts:
        answer = await runner.run(script, arguments)
        if answer is not None:
            return await sized(size, _understood, runner, script, answer, sides[1], merged)
    return merged


def _understood(
    runner: Runner, script: Script, answer: Json, older: Object, merged: Merged
) -> Merged:
    paired = type(answer) is list and len(answer) == 2 and type(answer[1]) is list
    data, left_open = answer if paired else (answer, [])
    runner.check_result(script, data)
    detach(data)
    known = {clash.path: clash for clash in merged.clashes}
    clashes = []
    for clash in left_open:
        pointer = clash.get("path") if type(clash) is dict else clash
        if type(pointer) is not str or not re.match(POINTER_PATTERN, pointer):
            raise ScriptFailed(
                script.name, f"the clash {clash!r:.80} has no JSON Pointer as its path"
            )
        path = to_path(pointer)
        if path[0].startswith("_"):
            raise ScriptFailed(script.name, f"the clash {pointer} is outside the document's data")
        if path not in known and any(
            type(lookup(data, path[:n])) is list for n in range(len(path))
        ):
            raise ScriptFailed(script.name, f"the clash {pointer} must name the whole array")
        clashes.append(known.get(path) or Clash(path, "both_changed", lookup(older, path)))
    return Merged(data, clashes)
