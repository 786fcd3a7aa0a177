"""Merging each open conflict again, first by the database's policy and then with guessed rules.

One pass counts the clashes and tries each guess alone. A second tries the best ones together, and
that is repeated without any that did harm or no good. Only counts outlive a document.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable
from itertools import islice
from typing import TypeAlias

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.advice.conflicts import NO_BASE, Clashes, Conflicted, Kind, clashes_in
from sofadb.advice.guesses import TIME_FIELD, Sides, guesses, preference
from sofadb.errors import BadRequest, ScriptFailed
from sofadb.history.merger import Merger, MergeResult
from sofadb.history.policy import POLICY_ID, Policy, parse_policy
from sofadb.history.revision import Revision
from sofadb.history.writers import Writers
from sofadb.jsontext import Object
from sofadb.merge.clash import Path, to_path, to_pointer
from sofadb.merge.entries import Entry, lookup
from sofadb.merge.rules import ANY
from sofadb.pacing import breathe, sized
from sofadb.sandbox.python import PythonSandbox

MAX_PATHS = 1000
"""Past twice this many, the rarest are forgotten: keys may be ids, and so have no end."""
_TRIED_PATHS = 20
"""In one document. Each try merges all of it."""
_MAX_GUESSES = 32


class Tally(msgspec.Struct):
    """Documents, by how their conflicts merge."""

    clean: int = 0
    clashing: int = 0
    no_base: int = 0

    @property
    def total(self) -> int:
        return self.clean + self.clashing + self.no_base

    def add(self, clashes: Clashes) -> None:
        if NO_BASE in clashes:
            self.no_base += 1
        elif clashes:
            self.clashing += 1
        else:
            self.clean += 1


class Place(msgspec.Struct):
    """A path that clashes. All counts are of documents."""

    example: str
    count: int = 0
    tried: Counter[str] = msgspec.field(default_factory=Counter)
    """How often each guess settled it."""
    rule: str | None = None
    """The advised one, which may be `TIME_FIELD`."""
    settled: int = 0


class Advice(msgspec.Struct):
    kind: Kind
    switching: bool
    policy: Object
    advised: Object = {}
    """The policy with the advised rules."""
    before: Tally = msgspec.field(default_factory=Tally)
    after: Tally = msgspec.field(default_factory=Tally)
    places: dict[Path, Place] = {}
    """The commonest first."""
    forgot: bool = False
    """There were too many paths, so their counts are lower bounds."""


Documents: TypeAlias = Callable[[], AsyncIterator[Conflicted]]
"""Each call is one pass over a database's conflicts."""


async def advise(advice: Advice, documents: Documents, sandbox: PythonSandbox, users: bool) -> None:
    """Fills in `advice`. `users` says that the documents are logins."""
    text = jsontext.encode(advice.policy)
    try:
        parsed = await sized(len(text), parse_policy, text)
        for script in parsed.scripts:
            await sandbox.check(script)
    except (BadRequest, ScriptFailed) as error:
        effect = "nothing merges" if advice.kind == "merging" else "a switch is refused"
        raise BadRequest(f"{effect} until {POLICY_ID} is put right: {error.reason}") from None
    await _Advisor(documents, sandbox, advice, parsed, users).run()


def policy_for(doc_id: str, policy: Policy, users: bool) -> Policy:
    """As in a write, logins never merge, and the policy itself merges by the plain rules."""
    if users:
        return Policy(mode="off")
    return Policy() if doc_id == POLICY_ID else policy


class _Watcher(Merger, frozen=True, gc=False, kw_only=True):
    """Notes the three values behind each clash."""

    seen: dict[Path, Sides]

    async def merge(
        self, base: Revision, older: Revision, newer: Revision, writers: Writers | None = None
    ) -> MergeResult:
        result = await super().merge(base, older, newer, writers)
        if result.clashes and base.body is not None:
            size = base.size + older.size + newer.size
            sides = await sized(size, lambda: (base.data, older.data, newer.data))
            for clash in result.clashes:
                self.seen[clash.path] = Sides(*(lookup(side, clash.path) for side in sides))
        return result


class _Case(msgspec.Struct):
    """A document under the present policy."""

    document: Conflicted
    clashes: Clashes
    """Those that are open, and would come about again."""
    resolved: set[Path]
    """These would too, but somebody has settled them since."""
    sides: dict[Path, Sides]


class _Advisor:
    def __init__(
        self,
        documents: Documents,
        sandbox: PythonSandbox,
        advice: Advice,
        policy: Policy,
        users: bool,
    ) -> None:
        self._documents, self._sandbox, self._advice = documents, sandbox, advice
        self._policy = policy
        self._users = users

    async def run(self) -> None:
        advice = self._advice
        async for case in self._cases():
            await self._count(case)
        self._keep_commonest()
        rules = self._best()
        while rules and (sound := await self._try_together(rules)) != rules:
            rules = sound
        for path, rule in rules.items():
            advice.places[path].rule = rule
        advice.advised = dict(advice.policy)
        if rules:
            advised = _with_rules(self._policy, rules)
            advice.advised |= {"rules": advised.rules} if advised.rules else {}
            if advised.time_field != self._policy.time_field:
                advice.advised[TIME_FIELD] = advised.time_field
        else:
            advice.after = advice.before

    async def _cases(self) -> AsyncIterator[_Case]:
        async for document in self._documents():
            policy = policy_for(document.id, self._policy, self._users)
            watcher = _Watcher(policy, document.id, self._sandbox, seen={})
            clashes = await document.merge(watcher)
            resolved = set() if document.entries is None else _resolved(clashes, document.entries)
            yield _Case(document, clashes - resolved, resolved, watcher.seen)

    async def _merge(self, case: _Case, policy: Policy) -> Clashes:
        doc_id = case.document.id
        merger = Merger(policy_for(doc_id, policy, self._users), doc_id, self._sandbox)
        return await case.document.merge(merger) - case.resolved

    async def _count(self, case: _Case) -> None:
        advice, document = self._advice, case.document
        advice.before.add(case.clashes)
        paths = sorted((case.clashes | clashes_in(document.entries or [])) - {NO_BASE})
        for path in paths:
            advice.places.setdefault(path, Place(document.id)).count += 1
        guessed = ((path, rules) for path in paths if (rules := self._guesses(case, path)))
        # Looking for the key of a long array is long work.
        for path, rules in await asyncio.to_thread(list, islice(guessed, _TRIED_PATHS)):
            tried = advice.places[path].tried
            for rule in rules:
                if rule in tried or len(tried) < _MAX_GUESSES:
                    await breathe()
                    left = await self._merge(case, _with_rules(self._policy, {path: rule}))
                    if path not in left and left <= case.clashes:
                        tried[rule] += 1
        if len(advice.places) > 2 * MAX_PATHS:
            self._keep_commonest()

    def _guesses(self, case: _Case, path: Path) -> list[str]:
        # A rule cannot name the key `*`: it would hold for all of that key's neighbours too.
        if ANY in path or case.document.id.startswith("_design/"):
            return []
        rules = self._policy.rule_tree
        for key in path:
            rules = rules[key]
        if rules.here or path not in case.clashes or path not in case.sides:
            return []
        found = guesses(path, case.sides[path])
        return [] if found == [TIME_FIELD] and self._policy.time_field else found

    def _keep_commonest(self) -> None:
        advice = self._advice
        places = sorted(advice.places.items(), key=lambda item: (-item[1].count, item[0]))
        advice.forgot |= len(places) > MAX_PATHS
        advice.places = dict(places[:MAX_PATHS])

    def _best(self) -> dict[Path, str]:
        rules: dict[Path, str] = {}
        places = self._advice.places
        for path, place in places.items():
            if place.tried:
                rules[path] = min((-n, preference(rule), rule) for rule, n in place.tried.items())[
                    2
                ]
        times = [path for path, rule in rules.items() if rule == TIME_FIELD]
        for path in sorted(times, key=lambda path: -places[path].tried[TIME_FIELD])[1:]:
            del rules[path]
        return rules

    async def _try_together(self, rules: dict[Path, str]) -> dict[Path, str]:
        """Those of the rules that settle some clash, and cause none."""
        policy, tally = _with_rules(self._policy, rules), Tally()
        settled, harmful = Counter[Path](), set[Path]()
        async for case in self._cases():
            left = await self._merge(case, policy)
            tally.add(left)
            settled.update(path for path in case.clashes if path in rules and path not in left)
            if caused := left - case.clashes:
                # A merge that breaks the schema clashes all over, by the fault of any rule in it.
                harmful |= caused & rules.keys() or case.clashes & rules.keys()
        self._advice.after = tally
        for path in rules:
            self._advice.places[path].settled = settled[path]
        return {path: rule for path, rule in rules.items() if settled[path] and path not in harmful}


def _with_rules(policy: Policy, rules: dict[Path, str]) -> Policy:
    added = {to_pointer(path): rule for path, rule in rules.items() if rule != TIME_FIELD}
    times = (to_pointer(path) for path, rule in rules.items() if rule == TIME_FIELD)
    return replace(policy, rules=policy.rules | added, time_field=next(times, policy.time_field))


def _resolved(clashes: Clashes, entries: list[Entry]) -> Clashes:
    """Those that no entry has, by itself or inside a larger value."""
    listed = {to_path(operation.path) for entry in entries for operation in entry.patch}
    return {
        path
        for path in clashes - {NO_BASE}
        if listed.isdisjoint(path[: depth + 1] for depth in range(len(path)))
    }
