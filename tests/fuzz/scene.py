"""Documents for the fuzzer to aim at, and a well-formed body for each kind of request."""

from dataclasses import dataclass
from random import Random

FILE = {"f": {"content_type": "text/plain", "data": "aGVsbG8="}}
DATA = {"n": 1, "list": [1, {"id": 2}], "text": "one\ntwo\n", "map": {"k": None}}
POLICY = {"on_conflict": "keep", "priority": ["test"], "rules": {"/n": "counter"}, "schema": {}}
PATCH = [
    {"op": "add", "path": "/list/0", "value": {"a": 1}},
    {"op": "copy", "from": "/list", "path": "/twin"},
    {"op": "move", "from": "/twin/0", "path": "/map/k"},
    {"op": "replace", "path": "/n", "value": 5},
    {"op": "test", "path": "/n", "value": 5},
    {"op": "remove", "path": "/twin"},
]
USER = {"name": "ann", "type": "user", "roles": ["r"], "password": "secret"}
SELECTOR = {
    "n": {"$gte": 0, "$mod": [1, 0]},
    "$or": [{"text": {"$regex": "^o"}}, {"list": {"$elemMatch": {"id": {"$in": [2]}}}}],
}
JOB_OPTIONS = {
    "create_target": True,
    "doc_ids": ["a"],
    "history": "top",
    "cancel": False,
    "create_target_params": {"kind": "classic", "q": 1},
    "since_seq": "1-a",
    "use_checkpoints": False,
    "selector": SELECTOR,
}
DESIGN = {
    "views": {"a": {"map": "function (doc) { emit([doc.n, doc.text], 1) }", "reduce": "_sum"}},
    "filters": {"some": "function (doc) { return doc.n }"},
}
INDEX = {"index": {"fields": ["n"]}, "ddoc": "mango", "name": "n"}
FIND = {
    "selector": SELECTOR,
    "fields": ["_id", "map.k"],
    "sort": [{"n": "desc"}],
    "limit": 2,
    "skip": 0,
    "bookmark": "nil",
    "use_index": ["mango", "n"],
}


@dataclass
class Scene:
    """In `db`, `a` has an attachment and a conflict, and `gone` is deleted."""

    revs: list[str]
    record: dict
    digest: str

    @classmethod
    async def set(cls, server, queries: bool = False) -> "Scene":
        await server.delete("db")
        db = await server.create_database("db")
        sides = [DATA | {"n": n, "_attachments": FILE} for n in range(3)]
        revs = [*await db.fork("a", *sides), await db.top("a")]
        await db.remove("gone", await db.write("gone", DATA))
        await db.put("_local/a", {})
        if queries:
            await db.write("_design/app", DESIGN)
            await db.post("_index", INDEX)
        [record] = (await db.post("_records", {"docs": [{"id": "a"}]}))["records"]
        return cls(revs, record, record["data"]["_attachments"]["f"]["digest"])

    def document(self, dice: Random) -> dict:
        stub = {"f": {"stub": True, "digest": self.digest, "length": 5, "revpos": 1}}
        doc = DATA | {"_id": "a", "_rev": dice.choice(self.revs), "n": dice.randrange(9)}
        return doc | dice.choice(
            [{}, {"_deleted": True}, *({"_attachments": a} for a in (FILE, stub))]
        )

    def branch(self, dice: Random) -> dict:
        """A leaf of a CouchDB revision tree. Few names, so that branches meet and contradict."""
        start, base = dice.choice([*self.revs, "1-a"]).split("-")
        ids = [*dice.choices("abc", k=dice.randint(0, 3)), base]
        number = int(start) + len(ids) - 1
        tree = {"_rev": f"{number}-{ids[0]}", "_revisions": {"start": number, "ids": ids}}
        return self.document(dice) | tree

    def pushed(self, dice: Random) -> dict:
        """The record of `a`, with a few edits and joins grown on it."""
        graph = [self.record["graph"][0] | {"data": self.record["data"]}, *self.record["graph"][1:]]
        for _ in range(dice.randint(0, 3)):
            parents = dice.sample(graph, dice.choice([1, 1, 2]))
            number = 1 + max(int(each["rev"].split("-")[0]) for each in parents)
            vertex = {
                "rev": f"{number}-{dice.choice(['a', 'b', dice.randrange(10**9)])}",
                "parents": [each["rev"] for each in parents],
                "data": DATA | {"n": dice.randrange(9)},
                "join": len(parents) > 1,
                "deleted": dice.random() < 0.1,
                "life": dice.choice([0, 0, 0, 1]),
                "origin": dice.choice(["", "x", "y"]),
                "tick": dice.randrange(4),
                "stale": dice.random() < 0.1,
                "partial": dice.random() < 0.1,
            }
            graph.insert(0, dice.choice([{}, parents[0]]) | vertex)
        record = self.record | {"revs": [each["rev"] for each in graph], "graph": graph}
        record |= {"id": dice.choice(["a", "a", "gone", "new"]), "data": graph[0]["data"]}
        if dice.random() < 0.2:
            del record["graph"]
        return record

    def body(self, last_segment: str, dice: Random) -> object:
        """A route that is not named here gets a document."""
        rev, top, twice = dice.choice(self.revs), self.revs[-1], range(2)
        group = {"names": ["ann"], "roles": ["r"]}
        bodies = {
            "_push": lambda: {"records": [self.pushed(dice) for _ in twice]},
            "_bulk_docs": lambda: dice.choice(
                [
                    {"docs": [self.document(dice) for _ in twice]},
                    {"docs": [self.branch(dice) for _ in twice], "new_edits": False},
                ]
            ),
            "_bulk_get": lambda: {"docs": [{"id": "a", "rev": rev, "atts_since": [rev]}]},
            "_all_docs": lambda: dice.choice(
                [{"keys": ["a", "gone"]}, {"startkey": "a", "limit": 1}]
            ),
            "_changes": lambda: {"doc_ids": ["a"], "selector": SELECTOR},
            "_find": lambda: FIND,
            "_explain": lambda: FIND,
            "_index": lambda: (
                INDEX | {"index": {"fields": ["n", "text"], "partial_filter_selector": SELECTOR}}
            ),
            "{view}": lambda: dice.choice(
                [{"keys": [[1, "a"]], "group": True}, {"startkey": [0], "reduce": False}]
            ),
            "_revs_diff": lambda: {"a": [rev, "2-b", "3-c"], "gone": ["1-a"]},
            "_missing_revs": lambda: {"a": [rev, "2-b"], "gone": ["1-a"]},
            "queries": lambda: {"queries": [{"keys": ["a", "_local/a"]}, {"startkey": "_"}]},
            "_design_docs": lambda: {"keys": ["_design/app"], "include_docs": True},
            "_local_docs": lambda: {"keys": ["_local/a"], "include_docs": True},
            "_bulk_delete": lambda: {"docids": ["mango", "_design/app"]},
            "_dbs_info": lambda: {"keys": ["db", "absent"]},
            "_cluster_setup": lambda: {"action": "enable_single_node", "ensure_dbs_exist": ["b"]},
            "{option}": lambda: "true",
            "_purge": lambda: {"a": [rev], "gone": ["1-a"]},
            "_holdings": lambda: {"ids": ["a", "gone"]},
            "_records": lambda: {"docs": [{"id": "a"}], "history": "top"},
            "_resolve": lambda: {"rev": top, "resolve": [self.revs[1]], "data": DATA},
            "_restore": lambda: {"rev": rev},
            "_try_merge": lambda: (
                {"base": DATA, "older": DATA | {"n": 2}, "newer": DATA | {"n": 3, "list": []}}
                | dice.choice([{}, {"policy": POLICY, "id": "a"}])
            ),
            "_revs_limit": lambda: 2,
            "_retention": lambda: {"body_days": 0, "min_bodies": 1, "id_days": 1, "min_ids": 2},
            "_security": lambda: {"admins": group, "members": dict(group)},
            "_session": lambda: {"name": "ann", "password": "secret"},
        }
        other = dice.choice([self.document, self.document, self.branch])
        return bodies.get(last_segment, lambda: other(dice))()
