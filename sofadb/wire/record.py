"""A Record: a document as it travels between replicas."""

import re
from collections.abc import Collection, Mapping
from itertools import groupby, pairwise
from typing import Annotated, TypeAlias

import msgspec
from msgspec import Meta, Raw
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.history.conflicts import NO_CONFLICTS, SMALL_BYTES, Conflicts
from sofadb.history.lives import MAX_ROOTS
from sofadb.history.revision import MAX_NAME_LENGTH, MAX_ORIGINS, Revision, check_rev, generation
from sofadb.wire.document import LOCAL, Limits, check_id, check_may_fit, encode_body
from sofadb.wire.entries import SentEntries, is_digest, items_of

_Number: TypeAlias = Annotated[int, Meta(ge=0, lt=2**62)]
_Name: TypeAlias = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]
_NOTHING = Raw(b"")
_DIGEST = re.compile("[0-9a-f]{32}")
_GUESSED_PARENTS = 16
"""Linking two wide generations in full would cost the product of their sizes."""


class Vertex(msgspec.Struct, omit_defaults=True, gc=False):
    """A revision in a record's graph. The top's data and entries are in the record itself."""

    rev: str
    parents: tuple[str, ...] = ()
    data: Raw = _NOTHING
    conflicts: Raw = _NOTHING
    deleted: bool = False
    life: _Number = 0
    roots: Annotated[dict[str, _Number], Meta(max_length=MAX_ROOTS)] = {}
    node: _Name = ""
    timestamp: _Number = 0
    origin: _Name = ""
    tick: _Number = 0
    vector: Annotated[dict[_Name, _Number], Meta(max_length=MAX_ORIGINS)] = {}
    join: bool = False
    stale: bool = False
    key: _Name = ""
    partial: bool = False
    user: _Name = ""


class SharedEntry(msgspec.Struct, gc=False):
    data: Raw


class Record(msgspec.Struct, gc=False):
    id: str
    revs: Annotated[list[str], Meta(min_length=1)]
    data: Raw = Raw(b"{}")
    conflicts: Raw = Raw(b"[]")
    deleted: bool = False
    timestamp: _Number = 0
    node: _Name = ""
    life: _Number = 0
    graph: list[Vertex] | msgspec.UnsetType = msgspec.UNSET
    withheld: list[str] | msgspec.UnsetType = msgspec.UNSET
    """Revisions whose bodies did not fit, and can be asked for."""
    entries: dict[str, SharedEntry] | msgspec.UnsetType = msgspec.UNSET
    """By digest. Any `conflicts` may then list digests: of these, or of what the receiver has."""


def plain_record(doc_id: str, top: Revision, revs: list[str]) -> Record:
    data, conflicts = Raw(top.body or b""), Raw(top.conflicts.json)
    return Record(doc_id, revs, data, conflicts, top.deleted, top.timestamp, top.node, top.life)


def graph_record(
    doc_id: str, revisions: list[Revision], known: Collection[str] | None = None
) -> Record:
    """The record of `revisions`, of which the first is the top.

    Unless `known` is None, large entries go once, by digest, and those among `known` not at all.
    """
    entries: dict[str, SharedEntry] = {}

    def listed(conflicts: Conflicts) -> Raw:
        if known is None or conflicts.size <= SMALL_BYTES:
            return Raw(conflicts.json)
        names = [digest.hex() for digest in conflicts.digests]
        entries.update(zip(names, (SharedEntry(Raw(text)) for text in conflicts), strict=True))
        return Raw(jsontext.encode(names))

    graph = []
    for revision in revisions:
        rev, parents, body, conflicts, *rest = msgspec.structs.astuple(revision)
        data = Raw(body) if body else _NOTHING
        graph.append(
            Vertex(rev, parents, data, listed(conflicts) if conflicts else _NOTHING, *rest)
        )
    top, revs = graph[0], [vertex.rev for vertex in graph]
    record = Record(
        doc_id,
        revs,
        top.data,
        top.conflicts or Raw(b"[]"),
        top.deleted,
        top.timestamp,
        top.node,
        top.life,
        graph,
    )
    top.data = top.conflicts = _NOTHING
    if entries:
        record.entries = {name: entries[name] for name in sorted(entries.keys() - set(known or ()))}
    return record


def check_record(record: Record) -> None:
    """Raise `BadRequest` unless the ids are well formed, and make a graph without cycles."""
    if check_id(record.id).startswith(LOCAL):
        raise BadRequest("local documents do not replicate", "illegal_docid")
    if not record.graph:
        generations = [generation(check_rev(rev)) for rev in record.revs]
        if len(set(record.revs)) < len(generations) or generations[0] <= max([0, *generations[1:]]):
            raise BadRequest("revs must list each revision once, the newest first")
        return
    if record.graph[0].rev != record.revs[0]:
        raise BadRequest("the graph must start with the first of revs")
    for vertex in record.graph:
        own = generation(check_rev(vertex.rev))
        if any(generation(check_rev(rev)) >= own for rev in vertex.parents):
            raise BadRequest(f"{vertex.rev} must have a greater generation than its parents")
        if vertex.join and not 2 <= len(vertex.parents) == len(set(vertex.parents)):
            raise BadRequest(f"the join {vertex.rev} must have two different parents or more")
        for root in vertex.roots:
            check_rev(root)


def left_out(record: Record, limits: Limits) -> list[bytes]:
    """The digests of the entries that it names, and expects the receiver to have."""
    if record.entries is msgspec.UNSET:
        return []
    lists = [record.conflicts, *(vertex.conflicts for vertex in record.graph or ())]
    named = {
        bytes(item)[1:-1].decode()
        for listed in lists
        if listed
        for item in items_of(listed, limits)
        if is_digest(item)
    }
    return [
        bytes.fromhex(each) for each in named - record.entries.keys() if _DIGEST.fullmatch(each)
    ]


def revisions_of(
    record: Record, limits: Limits, now: int, stored: Mapping[bytes, bytes] | None = None
) -> list[Revision]:
    """A checked record's revisions, the top first, with their data checked too.

    `stored` has the entries that it left out.
    """
    texts: dict[str, bytes | Raw] = {key.hex(): text for key, text in (stored or {}).items()}
    texts |= {digest: entry.data for digest, entry in (record.entries or {}).items()}
    entries = SentEntries(texts, limits)
    vertices = record.graph or _from_list(record, now)
    top = replace(vertices[0], data=record.data, conflicts=record.conflicts)
    return [_revision(each, limits, entries, each is top) for each in (top, *vertices[1:])]


def _from_list(record: Record, now: int) -> list[Vertex]:
    """A graph for a bare list: each revision descends from those of the next generation down."""
    ordered = sorted(record.revs, key=generation, reverse=True)
    layers = [tuple(layer) for _, layer in groupby(ordered, generation)]
    top, *rest = (
        Vertex(rev, below[:_GUESSED_PARENTS], partial=True)
        for layer, below in pairwise([*layers, ()])
        for rev in layer
    )
    # Links that the receiver knows override these, which could cut a side branch off the top.
    top.parents = tuple(
        rev for n, layer in enumerate(layers[1:]) if n == 0 or len(layer) > 1 for rev in layer
    )
    top.deleted, top.life, top.node = record.deleted, record.life, record.node
    top.timestamp = record.timestamp or now
    return [top, *rest]


def _revision(vertex: Vertex, limits: Limits, entries: SentEntries, is_top: bool) -> Revision:
    rev, parents, text, listed, *rest = msgspec.structs.astuple(vertex)
    if not text:
        return Revision(rev, parents, None, NO_CONFLICTS, *rest)
    if vertex.join:
        # Two edits within the limit may join to more, and replicas must still converge.
        limits = replace(limits, document_bytes=limits.document_bytes * len(parents))
    what = f"the data of {rev}"
    check_may_fit(text, limits, what)
    data = jsontext.parse(text, what)
    body = encode_body(data, limits, what)
    conflicts = entries.fitted(listed, data, is_top) if len(listed) > 2 else NO_CONFLICTS
    return Revision(rev, parents, body, conflicts, *rest)
