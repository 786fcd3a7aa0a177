"""Random grants, revocations and syncs on two servers. SOFADB_SEEDS says how many runs.

Each edit sets a field of its own, so a top shows which edits it holds. A name in that top must
come from a grant among them that none of them has revoked.
"""

import os
from collections import Counter, defaultdict
from random import Random

from sofadb.couch.ids import marked
from tests.access.people import basic
from tests.http.client import data_of
from tests.scope.team import MEMBERS, POLICY, SHARING, start_team

SEEDS = range(int(os.environ.get("SOFADB_SEEDS", "5")))
IDS, FIELDS, NAMES = ("x", "y"), ("editors", "readers"), (*MEMBERS, "role:staff", "*")
ANSWERS_TO = {name: {name, "*"} for name in MEMBERS} | {"cat": {"cat", "role:staff", "*"}}


def listed(doc: dict, field: str) -> set[str]:
    value = doc.get(field, [])
    return {value} if isinstance(value, str) else set(value)


class Device:
    """A member's revision trees, as PouchDB keeps them: the leaves, each with its line."""

    def __init__(self, db):
        self.db, self.since, self.leaves = db, "0", defaultdict(dict)

    async def pull(self):
        while True:
            page = await self.db.get("_changes", since=self.since, style="all_docs", limit=2)
            self.since = page["last_seq"]
            if not page["results"]:
                return
            wanted = [{"id": row["id"], **rev} for row in page["results"] for rev in row["changes"]]
            for found in (await self.db.post("_bulk_get", {"docs": wanted}, revs=True))["results"]:
                self._take(found["docs"][0]["ok"])

    def _take(self, doc):
        start, ids = doc["_revisions"]["start"], doc["_revisions"]["ids"]
        line, leaves = (
            {f"{start - n}-{each}" for n, each in enumerate(ids)},
            self.leaves[doc["_id"]],
        )
        if not any(doc["_rev"] in other for other, _ in leaves.values()):
            for rev in line & leaves.keys():
                del leaves[rev]
            leaves[doc["_rev"]] = line, doc

    def live(self, doc_id) -> list[str]:
        return [rev for rev, (_, doc) in self.leaves[doc_id].items() if "_deleted" not in doc]


class Run:
    def __init__(self, seed, teams):
        self.dice, self.name, self.servers = Random(seed), f"s{seed}", [t.server for t in teams]
        self.roots = [self.person(at, "root") for at in (0, 1)]
        self.devices = {(at, who): Device(self.person(at, who)) for at in (0, 1) for who in MEMBERS}
        self.copies, self.taken = defaultdict(list), Counter()
        self.granted, self.revoked, self.log = {}, {}, []

    def person(self, at, who):
        return basic(self.servers[at], who).database(self.name)

    def grants(self, doc) -> set:
        edits = [key for key in doc if key in self.granted]
        ended = {grant for edit in edits for grant in self.revoked[edit]}
        return {grant for edit in edits for grant in self.granted[edit]} - ended

    def edited(self, doc) -> dict:
        edit, new = f"e{len(self.granted)}", data_of(doc)
        field, name = self.dice.choice(FIELDS), self.dice.choice(NAMES)
        names = listed(doc, field)
        name = self.dice.choice(sorted(names)) if names and self.dice.random() < 0.4 else name
        self.granted[edit] = set() if name in names else {(edit, field, name)}
        self.revoked[edit] = {
            g for g in self.grants(doc) if name in names and g[1:] == (field, name)
        }
        names = sorted(names ^ {name})
        new[field] = names[0] if len(names) == 1 and self.dice.random() < 0.5 else names
        return new | {edit: True}

    async def step(self):
        dice = self.dice
        at, who, doc_id = dice.randrange(2), dice.choice([*MEMBERS, "root"]), dice.choice(IDS)
        kind = dice.choice(["put", "put", "leaf", "record", "pull", "replicate"] * 3 + ["delete"])
        self.log.append((kind, at, who, doc_id))
        if kind == "replicate":
            await self.replicate(at)
        elif kind == "pull":
            await self.check_device(at, dice.choice(MEMBERS))
        else:
            await self.write(kind, at, who, doc_id)

    async def write(self, kind, at, who, doc_id):
        """From a copy that may be stale, and by someone who may have no right."""
        dice, db, root = self.dice, self.person(at, who), self.roots[at]
        top = await root.get(doc_id, revs=True)
        if top.status != 200:
            edit = f"e{len(self.granted)}"
            self.granted[edit] = {(edit, "editors", name) for name in MEMBERS}
            self.revoked[edit] = set()
            await db.put(doc_id, {"editors": MEMBERS, edit: True})
            return
        self.copies[at, doc_id].append(top.body)
        base = dice.choice(self.copies[at, doc_id][-3:])
        start, ids = base["_revisions"].values()
        rev = f"{start + 1}-{dice.getrandbits(128):032x}"
        if kind == "delete":
            await db.delete(doc_id, rev=base["_rev"])
        elif kind == "put":
            await db.put(doc_id, self.edited(base), rev=base["_rev"])
        elif kind == "leaf":
            line = {"start": start + 1, "ids": [rev.partition("-")[2], *ids]}
            doc = self.edited(base) | {"_id": doc_id, "_rev": rev, "_revisions": line}
            await db.post("_bulk_docs", {"docs": [doc], "new_edits": False})
        else:
            record = {"id": doc_id, "revs": [rev, base["_rev"]], "data": self.edited(base)}
            assert (await db.post("_push", {"records": [record]})).status == 200
        after = await root.get(doc_id)
        if who != "root" and not ANSWERS_TO[who] & listed(top.body, "editors"):
            assert after.body.get("_rev") == top["_rev"], "one who is no writer has written"
        self.taken[kind] += after.body.get("_rev") != top["_rev"]
        self.check_rights(after.body)

    def check_rights(self, doc):
        named = {(field, name) for field in FIELDS for name in listed(doc, field)}
        assert named <= {grant[1:] for grant in self.grants(doc)}, "a right came back"

    async def replicate(self, at):
        target = {"url": self.roots[1 - at].url, "headers": self.roots[at].headers}
        job = {"source": self.name, "target": target}
        answer = await basic(self.servers[at], "root").post("_replicate", job)
        assert answer.status == 200, answer
        for doc_id in IDS:
            self.check_rights((await self.roots[1 - at].get(doc_id)).body)

    async def check_device(self, at, who):
        await (device := self.devices[at, who]).pull()
        for doc_id in IDS:
            doc = (await self.roots[at].get(doc_id)).body
            may = ANSWERS_TO[who] & (listed(doc, "editors") | listed(doc, "readers"))
            assert device.live(doc_id) == ([doc["_rev"]] if may else []), (at, who, doc_id)
            assert not any(map(marked, device.live(doc_id)))

    async def run(self):
        for root in self.roots:
            await root.put()
            await root.put("_security", {"members": {"roles": ["member"]}})
        await self.roots[0].write(POLICY, {"sharing": SHARING})
        await self.replicate(0)
        for _ in range(40):
            await self.step()
        for at in (0, 1, 0):
            await self.replicate(at)
        assert await self.roots[0].tops() == await self.roots[1].tops()
        for at, who in self.devices:
            await self.check_device(at, who)


async def test_no_right_comes_back_and_devices_hold_just_what_is_shared(start_server):
    teams = [await start_team(start_server, None, node=node) for node in "ab"]
    for team in teams:
        await team.set_roles("cat", "staff")
    taken = Counter()
    for seed in SEEDS:
        run = Run(seed, teams)
        try:
            await run.run()
        except AssertionError as error:
            error.add_note(f"seed {seed}: {run.log}")
            raise
        taken += run.taken
    assert taken.keys() == {"put", "leaf", "record", "delete"}
