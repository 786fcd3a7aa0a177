"""A Record: a document as it travels between replicas."""

from itertools import groupby, pairwise
from typing import Annotated, TypeAlias

import msgspec
from msgspec import Meta, Raw
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.document import (
    LOCAL,
    Limits,
    check_attachment,
    check_id,
    check_may_fit,
    check_name,
    encode_body,
)
from sofadb.errors import BadRequest
from sofadb.history.attachments import FIELD, Stub
from sofadb.history.lives import MAX_ROOTS
from sofadb.history.revision import MAX_ORIGINS, Revision, check_rev, generation, refit_entries
from sofadb.jsontext import Json
from sofadb.merge.clash import to_path
from sofadb.merge.entries import Entry

_Number: TypeAlias = Annotated[int, Meta(ge=0, lt=2**62)]
_Name: TypeAlias = Annotated[str, Meta(max_length=128)]
_NOTHING = Raw(b"")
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


def plain_record(doc_id: str, top: Revision, revs: list[str]) -> Record:
    data, conflicts = Raw(top.body or b""), Raw(top.conflicts or b"[]")
    return Record(doc_id, revs, data, conflicts, top.deleted, top.timestamp, top.node, top.life)


def graph_record(doc_id: str, revisions: list[Revision]) -> Record:
    """The record of `revisions`, of which the first is the top."""
    record = plain_record(doc_id, revisions[0], [revision.id for revision in revisions])
    record.graph = [_vertex(revision) for revision in revisions]
    record.graph[0].data = record.graph[0].conflicts = _NOTHING
    return record


def _vertex(revision: Revision) -> Vertex:
    rev, parents, body, conflicts, *rest = msgspec.structs.astuple(revision)
    data = Raw(body) if body else _NOTHING
    return Vertex(rev, parents, data, Raw(conflicts) if conflicts else _NOTHING, *rest)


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


def revisions_of(record: Record, limits: Limits, now: int) -> list[Revision]:
    """A checked record's revisions, the top first, with their data checked too."""
    vertices = record.graph or _from_list(record, now)
    top = replace(vertices[0], data=record.data, conflicts=record.conflicts)
    return [_revision(vertex, limits) for vertex in (top, *vertices[1:])]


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


def _revision(vertex: Vertex, limits: Limits) -> Revision:
    rev, parents, text, entries, *rest = msgspec.structs.astuple(vertex)
    if not text:
        return Revision(rev, parents, None, b"", *rest)
    if vertex.join:
        # Two edits within the limit may join to more, and replicas must still converge.
        limits = replace(limits, document_bytes=limits.document_bytes * len(parents))
    what = f"the data of {rev}"
    check_may_fit(text, limits, what)
    data = jsontext.parse(text, what)
    body = encode_body(data, limits, what)
    conflicts = _conflicts(bytes(entries), data, limits) if len(entries) > 2 else b""
    return Revision(rev, parents, body, conflicts, *rest)


def _conflicts(text: bytes, data: Json, limits: Limits) -> bytes:
    entries = jsontext.parse_as(list[Entry], text, "conflicts")
    for rev, patch in entries:
        check_rev(rev)
        for operation in patch:
            path = to_path(operation.path)
            if path[0] != FIELD or len(path) > 2 or (len(path) == 1 and operation.value != {}):
                check_name(path[0], "a conflict entry")
            elif len(path) == 2 and operation.value is not msgspec.UNSET:
                check_attachment(path[1], operation.value, Stub)
            value = [operation.value]
            if jsontext.nested_deeper(value, text, max(0, limits.depth + 1 - len(path))):
                raise BadRequest(f"the conflict entry {rev} is nested too deeply (max_depth)")
    return refit_entries(entries, data)
