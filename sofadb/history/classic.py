"""A classic database: the same history, with its heads left apart as CouchDB's leaves.

Each revision has one parent. The top is the winner among the leaves: a live one beats a tombstone,
and then the greater revision id wins. Nothing is merged, and a tombstone ends no life.

| The write names                       | Result                                     |
|---------------------------------------|--------------------------------------------|
| nothing, and the id is free           | a first revision                           |
| nothing, and all leaves are deleted   | a child of the winner, unless it deletes   |
| a leaf, and some leaf is live         | a child of that leaf                       |
| anything else                         | refused                                    |
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Protocol

from msgspec.structs import replace

from sofadb.errors import BadRequest, Conflict
from sofadb.history.attachments import detach, reattach
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.history.fold import Fold
from sofadb.history.graph import Author, Decision, History, Leaves, main_line
from sofadb.history.incoming import Incoming
from sofadb.history.merger import Merger
from sofadb.history.revision import Revision, generation, next_generation
from sofadb.history.write import Edit, WriteOptions
from sofadb.merge.entries import Entry, to_entries
from sofadb.merge.threeway import keep_newer


class Tree(History, Protocol):
    top: Revision | None
    others: Leaves
    revs_limit: int
    """Only this many revisions down from each leaf count as known."""


def leaves_of(tree: Tree) -> Leaves:
    """The winner first."""
    return ((tree.top.id, tree.top.deleted), *tree.others) if tree.top else ()


async def decide(tree: Tree, edit: Edit, options: WriteOptions, author: Author) -> Decision:
    top, leaves = tree.top, dict(leaves_of(tree))
    if options.paths is not None:
        raise BadRequest("paths: a classic database resolves whole leaves, so leave this out")
    if top is None and edit.base is None:
        parent = None
    elif top and top.deleted and edit.base is None and not edit.deleted:
        parent = top
    elif top and not top.deleted and edit.base in leaves:
        parent = top if edit.base == top.id else await tree.get(edit.base)
    else:
        raise Conflict("the write does not name a leaf of the document")
    added = [_child(parent, edit, author, options.key)]
    for rev in sorted(options.resolves):
        if leaves.get(rev, True) or rev == edit.base:
            raise BadRequest(f"resolve: the document has no other live leaf {rev}")
        added.append(
            _child(await tree.get(rev), Edit(rev, b"{}", deleted=True, user=edit.user), author, "")
        )
    if top is None or (parent is top and not tree.others):
        return Decision("ok", added[0].id, added[0], tuple(added), others=())
    for revision in added:
        del leaves[revision.parents[0]]
        leaves[revision.id] = revision.deleted
    return await _elect(tree, added[0].id, leaves, added, [])


def _child(parent: Revision | None, edit: Edit, author: Author, key: str) -> Revision:
    """Its id comes from its content, so that equal edits on two replicas are one revision."""
    parents = (parent.id,) if parent else ()
    digest = hashlib.md5(f"{parents}{edit.deleted}".encode(), usedforsecurity=False)
    digest.update(edit.body)
    rev = f"{next_generation(parents) if parent else 1}-{digest.hexdigest()}"
    roots = parent.roots if parent else {rev: 0}
    timestamp = max(author.now(), parent.timestamp + 1) if parent else author.now()
    fields = edit.body, NO_CONFLICTS, edit.deleted, 0, roots, author.node, timestamp
    return Revision(rev, parents, *fields, key=key, user=edit.user)


async def receive(tree: Tree, line: list[str], edit: Edit, author: Author) -> Decision:
    """Take a peer's revision. `line` is its id and then its ancestors', one for each generation."""
    leaves, rev = dict(leaves_of(tree)), line[0]
    stored = [known for known in [await tree.get(rev)] if known] if tree.top else []
    if not (stored and await knows(tree, rev)):
        leaves[rev] = edit.deleted
    for ancestor in line[1:] if len(leaves) > 1 else ():
        leaves.pop(ancestor, None)
    added, amended = await _link(tree, line[: tree.revs_limit + 1], author.now())
    own = {each.id: each for each in (*stored, *amended, *added)}[rev]
    if own.body is None:
        whole = replace(own, body=edit.body, deleted=edit.deleted, node=author.node, user=edit.user)
        changed = amended if stored else added
        changed[:] = [each for each in changed if each is not own] + [whole]
    return await _elect(tree, rev, leaves, added, amended)


async def _link(tree: Tree, line: list[str], now: int) -> tuple[list[Revision], list[Revision]]:
    """The revisions that the line adds, without bodies, and the roots that it gives a parent."""
    found: list[Revision | None] = []
    for rev in line:
        found.append(known := await tree.get(rev) if tree.top else None)
        if known and min(map(generation, known.roots)) <= generation(line[-1]):
            break
    added: list[Revision] = []
    amended: list[Revision] = []
    below = None
    for rev, known in reversed(list(zip(line, found, strict=False))):
        parents, roots = ((below.id,), below.roots) if below else ((), {rev: 0})
        if known is None:
            timestamp = max(now, below.timestamp + 1) if below else now
            added.append(known := Revision(rev, parents, None, roots=roots, timestamp=timestamp))
        elif below and (known.parents, known.roots) != (known.parents or parents, roots):
            amended.append(known := replace(known, parents=known.parents or parents, roots=roots))
        below = known
    return added, amended


async def _elect(
    tree: Tree, rev: str, leaves: dict[str, bool], added: list[Revision], amended: list[Revision]
) -> Decision:
    (winner, _), *others = ranked(leaves)
    top = {each.id: each for each in (*amended, *added)}.get(winner)
    if top is None:
        top = await tree.get(winner)
        assert top and tree.top
        if winner != tree.top.id:
            amended.append(top)
    return Decision("ok", rev, top, tuple(added), tuple(amended), others=tuple(others))


def ranked(leaves: dict[str, bool]) -> Leaves:
    """From whether each leaf is deleted. The winner comes first."""
    if len(leaves) == 1:
        return tuple(leaves.items())
    order = sorted(leaves, key=lambda rev: (not leaves[rev], generation(rev), rev), reverse=True)
    return tuple((rev, leaves[rev]) for rev in order)


async def knows(tree: Tree, rev: str) -> bool:
    """A stored revision is forgotten once it is `revs_limit` below every leaf that it leads to."""
    if await tree.get(rev) is None:
        return False
    highest = max(generation(leaf) for leaf, _ in leaves_of(tree))
    return highest - generation(rev) < tree.revs_limit or bool(await leaves_above(tree, rev))


async def leaves_above(tree: Tree, rev: str) -> list[Revision]:
    """The leaves that are `rev` or descend from it, the best first."""
    found = []
    for leaf, _ in leaves_of(tree):
        distance = generation(leaf) - generation(rev)
        if 0 <= distance < tree.revs_limit and (revision := await tree.get(leaf)):  # noqa: SIM102
            if (await main_line(tree, revision, distance + 1))[-1] == rev:
                found.append(revision)
    return found


async def reachable(tree: Tree, leaves: Iterable[str]) -> set[str]:
    """These leaves, and the ancestors of theirs that are known."""
    found: set[str] = set()
    # From the lowest up, so that a walk which meets another has nothing more to find.
    for leaf in sorted(leaves, key=generation):
        rev: str | None = leaf
        for _ in range(tree.revs_limit):
            if rev is None or rev in found:
                break
            found.add(rev)
            revision = await tree.get(rev)
            rev = revision.parents[0] if revision and revision.parents else None
    return found


async def without(tree: Tree, purged: Sequence[str]) -> Decision:
    """The tree less some of its leaves, but not all."""
    leaves = {rev: deleted for rev, deleted in leaves_of(tree) if rev not in purged}
    return await _elect(tree, purged[0], leaves, [], [])


async def merge_leaves(tree: Tree, merger: Merger) -> tuple[Decision, list[str]]:
    """What the document becomes in a merging database, and the branches that are then finished.

    The live leaves are joined as if they had been pushed together, and tombstones delete nothing.
    """
    assert tree.top
    leaves = [leaf for rev, _ in leaves_of(tree) if (leaf := await tree.get(rev))]
    ended = [rev for leaf in leaves[1:] if leaf.deleted for rev in leaf.parents]
    if len(live := [leaf for leaf in leaves if not leaf.deleted]) < 2:
        return Decision("ok", tree.top.id, tree.top, others=()), ended
    # They share a time, so that the winner is the newer side.
    latest = max(leaf.timestamp for leaf in live)
    heads = [replace(leaf, timestamp=latest) for leaf in live]
    both = Incoming(tree, None)
    both.amended = {head.id: head for head in heads}
    join = (await Fold(both, merger, by_writer=False).of(heads)).revision
    decision = Decision("merged", join.id, join, (join,), tuple(heads), others=())
    return decision, [*ended, *(head.id for head in reversed(heads))]


async def with_losers(tree: Tree) -> Revision:
    """The top, with a conflict entry for each other live leaf. It is for showing, not storing."""
    assert tree.top
    entries = []
    for rev, deleted in tree.others:
        if not deleted and (loser := await tree.with_body(rev)):
            ours, theirs = loser.data, tree.top.data
            stubs = [{}, detach(ours), detach(theirs)]
            lost = reattach(keep_newer(ours, theirs, "merge_off"), stubs, "merge_off")
            entries += to_entries({rev: lost.clashes}, lost.data) or [Entry(rev, [])]
    return replace(tree.top, conflicts=Conflicts.of(entries)) if entries else tree.top
