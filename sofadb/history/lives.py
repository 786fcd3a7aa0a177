"""Deleted wins: a tombstone ends a life, and nothing from that life reaches into the next.

Two revisions share an ancestor exactly when they share a root. Each revision carries its roots,
so these questions cost the same however long the history is, and survive pruning.
"""

from collections.abc import Sequence

from sofadb.history.revision import Revision, highest

MAX_ROOTS = 32


def rank(revision: Revision) -> tuple[int, bool]:
    return revision.life, revision.deleted


def inherit(rev: str, parents: Sequence[Revision], deleted: bool) -> tuple[int, dict[str, int]]:
    """The life and the roots of a new revision. A live child of a tombstone starts a life."""
    if not parents:
        return 0, {rev: int(deleted)}
    life, roots, others = 0, parents[0].roots, []
    for parent in parents:
        life = max(life, parent.life + (parent.deleted and not deleted))
        if parent.roots != roots:
            others.append(parent.roots)
    if others:
        roots = highest([roots, *others])
    if len(roots) > MAX_ROOTS:
        roots = dict(sorted(roots.items())[:MAX_ROOTS])
    return life, dict.fromkeys(roots, life + 1) if deleted else roots


def related(a: Revision, b: Revision) -> bool:
    return not a.roots.keys().isdisjoint(b.roots)


def buried(revision: Revision, by: Revision) -> bool:
    """Whether `by` holds a tombstone that ended the life of `revision`."""
    return any(by.roots.get(root, 0) > revision.life for root in revision.roots)


def beats(a: Revision, b: Revision) -> bool:
    """Whether `a` wins outright. A re-creation beats no live document that nobody deleted."""
    return rank(a) > rank(b) and (a.deleted or b.deleted or buried(b, by=a))


def is_over(revision: Revision, top: Revision) -> bool:
    """Whether a revision in the history of `top` belongs to a life that has been deleted."""
    if rank(revision) < rank(top) and not related(revision, top):
        return True
    return beats(top, revision) or buried(revision, by=top)


def is_void(base: Revision, left: Revision, right: Revision) -> bool:
    """Whether a shared ancestor is from before a delete, and so counts as {} for these two."""
    earlier = base.life < max(left.life, right.life)
    return earlier and (base.deleted or buried(base, by=left) or buried(base, by=right))
