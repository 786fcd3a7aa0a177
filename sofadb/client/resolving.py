"""From what a program chose to the write that settles a document's conflicts."""

import msgspec

from sofadb import jsontext
from sofadb.client.backend import Backend, How, Top
from sofadb.client.failures import failure
from sofadb.client.results import Written
from sofadb.errors import BadRequest, Conflict
from sofadb.jsontext import Object
from sofadb.merge.entries import Entry, alternative


async def resolve(
    backend: Backend,
    doc_id: str,
    rev: str | None,
    doc: Object | None,
    take: list[str],
    only: list[str] | None,
) -> Written:
    seen = await _as_seen(backend, doc_id, rev)
    entries, rev = {entry.rev: entry for entry in seen.conflicts}, seen.revs[0]
    for name in (*take, *(only or ())):
        if name not in entries:
            known = ", ".join(entries) or "none"
            raise BadRequest(f"{doc_id!r:.80} has no conflict entry {name!r:.80}; it has {known}")
    data = seen.data if doc is None else doc
    for name in take:
        data = alternative(entries[name], data)
    if cleared := list(entries if only is None else dict.fromkeys([*only, *take])):
        return await backend.resolve(doc_id, rev, cleared, jsontext.encode(data))
    if doc is None:
        return Written("ok", (now := await backend.get(doc_id, None))["_rev"], now)
    return await backend.put(doc_id, jsontext.encode(doc | {"_rev": rev}), How(keep_conflicts=True))


async def _as_seen(backend: Backend, doc_id: str, rev: str | None) -> Top:
    top = await backend.top(doc_id)
    if top.deleted:
        raise failure({"error": "not_found", "reason": "deleted"})
    if rev is None or rev == top.revs[0]:
        return top
    info = await backend.info()
    if info["kind"] == "classic":
        raise failure({"error": "conflict", "reason": Conflict.couchdb})
    old = await backend.get(doc_id, rev)
    listed = old.pop("_conflict_diffs", None) or old.pop(info.get("conflict_field", ""), [])
    return Top([rev], old, msgspec.convert(listed, list[Entry]))
