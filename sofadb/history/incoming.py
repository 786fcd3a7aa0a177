"""A pushed history, laid over the one that is here."""

from collections.abc import Iterable

from msgspec.structs import replace

from sofadb.history import lives
from sofadb.history.graph import History
from sofadb.history.revision import Revision, bounded_vector, generation, highest
from sofadb.pacing import breathe

_REVISIONS_PER_BREATH = 500


class Incoming:
    """A `History` of both. `added` and `amended` say what the one here would gain."""

    def __init__(self, here: History, top: Revision | None) -> None:
        self._here = here
        self._top = top
        self.added: dict[str, Revision] = {}
        self.amended: dict[str, Revision] = {}
        self._heads: dict[str, Revision | None] = dict.fromkeys(top.heads if top else ())
        """The top's, once read: a fold asks for each of them at every step."""

    async def take(self, revisions: Iterable[Revision]) -> None:
        ordered = sorted(revisions, key=lambda each: generation(each.id))
        for count, revision in enumerate(ordered, 1):
            known = await self.get(revision.id)
            if known is None:
                self.added[revision.id] = (
                    revision if revision.roots else await self._placed(revision)
                )
            elif (better := self._improved(known, revision)) is not known:
                (self.added if known.id in self.added else self.amended)[known.id] = better
            if count % _REVISIONS_PER_BREATH == 0:
                await breathe()

    async def get(self, rev: str) -> Revision | None:
        if revision := self.added.get(rev) or self.amended.get(rev) or self._heads.get(rev):
            return revision
        revision = await self._here.get(rev)
        if rev in self._heads:
            self._heads[rev] = revision
        return revision

    async def with_body(self, rev: str) -> Revision | None:
        revision = self.added.get(rev) or self.amended.get(rev)
        if revision and revision.body is not None:
            return revision
        return await self._here.with_body(rev)

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        return await self._here.base_for(heads)

    async def _placed(self, revision: Revision) -> Revision:
        """Work out the life, roots and vector of a revision that came without them."""
        parents = [parent for rev in revision.parents if (parent := await self.get(rev))]
        life, roots = lives.inherit(revision.id, parents, revision.deleted)
        # Its own word counts only where the graph cannot tell.
        if revision.life > life and (revision.partial or not parents):
            life, roots = revision.life, dict.fromkeys(roots, revision.life + revision.deleted)
        return replace(
            revision,
            life=life,
            roots=roots,
            timestamp=revision.timestamp or max((each.timestamp for each in parents), default=0),
            vector=bounded_vector(highest(parent.vector for parent in parents)),
        )

    def _improved(self, known: Revision, sent: Revision) -> Revision:
        if self._top and known.id == self._top.id:
            return known
        if known.partial and not sent.partial and sent.roots:
            known = replace(
                sent,
                body=known.body,
                conflicts=sent.conflicts or known.conflicts,
                vector=bounded_vector(highest([known.vector, sent.vector])),
            )
        if known.partial and sent.life > known.life and sent.roots:
            known = replace(known, life=sent.life, roots=sent.roots)
        if known.body is None and sent.body is not None:
            known = replace(
                known, body=sent.body, conflicts=sent.conflicts, user=known.user or sent.user
            )
            if known.partial and sent.deleted and not known.deleted:
                known = replace(
                    known, deleted=True, roots=dict.fromkeys(known.roots, known.life + 1)
                )
        return known
