"""Two databases differ only in what is hidden from `bob`, so every route must answer him alike."""

import hashlib
import itertools
import re
from random import Random

from sofadb.couch import outbound
from sofadb.http.routes import ROUTES
from tests.access.people import basic
from tests.fuzz.scene import Scene
from tests.http.couch import digest_of, inline, leaf, raw
from tests.scope.team import POLICY, SHARING, start_team

SECRET = "s3cr3t"
FILES = [b"open", b"hidden", b"old", b"later", b"loose"]
HIDDEN = ["live", "deleted", "clashed", "large", "purged"]
SEEN = ["a", "gone", "read", "read-gone", "unshared", "_design/app"]
FRAGILE = "function (doc) { if (doc.secret) throw new Error(doc.secret); %s }"
DESIGN = {
    "views": {
        "a": {"map": "function (doc) { emit([doc.n, doc.text], doc.n) }", "reduce": "_sum"},
        "links": {"map": "function (doc) { doc.links.forEach((to) => emit(doc.n, to)) }"},
        "map": {"map": FRAGILE % "emit(doc.n, 1)", "reduce": "_stats"},
        "reduce": {
            "map": "function (doc) { emit(doc.n, doc.secret) }",
            "reduce": "function (_, all) { if (all.some(isNaN)) throw all; return 0 }",
        },
    },
    "filters": {"some": FRAGILE % "return doc.n"},
    "updates": {"echo": "function (doc, req) { return [null, {json: [doc, req.info]}] }"},
    "validate_doc_update": "function (doc, old, user) {"
    " if (user.name == 'bob' && old && old.secret) throw {forbidden: old.secret} }",
}
READS = [
    {},
    {"include_docs": True, "conflicts": True, "attachments": True, "update_seq": True},
    {"revs": True, "revs_info": True, "meta": True, "diff": True, "style": "all_docs"},
]
LISTINGS = [
    *READS,
    {"reduce": False, "include_docs": True, "attachments": True},
    {"reduce": False, "descending": True, "skip": 1, "limit": 2},
    {"reduce": False, "startkey": '"m"', "limit": 1},
    {"keys": [*HIDDEN, *SEEN, "_local/a", 1], "group": True},
    {"group_level": 1},
]
FEEDS = [
    *READS,
    {"limit": 2},
    {"limit": 2, "descending": True},
    {"feed": "continuous", "timeout": 0, "include_docs": True},
    {"feed": "longpoll", "since": "now", "timeout": 0},
    {"filter": "app/some"},
    {"filter": "_view", "view": "app/a"},
    {"filter": "_doc_ids", "doc_ids": [*HIDDEN, *SEEN]},
]
TAKEN = b'{"error":"forbidden","reason":"you may not write this document"}'
SEQUENCES = re.compile(
    rb'(?<=seq":)("[^"]*"|\d+)|"updates_pending":{.*?}|"updater_running":\w+'
    rb'|"execution_time_ms":[\d.]+|"instance_start_time":"\d+"'
)


class Author:
    """Makes the same revisions on both servers, for as long as `label` names the same step."""

    node, origin = "test", "0" * 16

    def __init__(self):
        self.clock = 1 << 40
        self.begin("")

    def begin(self, label):
        self.label, self.count, self.clock = label, itertools.count(), self.clock + 10_000

    def now(self):
        return self.clock

    def tick(self):
        return self.clock + next(self.count)

    def token(self):
        return hashlib.md5(f"{self.label} {next(self.count)}".encode()).hexdigest()


async def set_scene(start_server, secret: str):
    """Without a `secret`, there is nothing for bob to miss. Returns the revisions he may name."""
    team = await start_team(start_server, None)
    root, ann, bob = team.root, team.ann, team.bob
    author = (await team.server.catalog.get("db")).author = Author()
    hidden = {"n": secret, "text": secret, "secret": secret} if secret else {}
    revs = {}

    def files(content):
        return inline({"f": content}) if secret else {}

    await root.write(POLICY, {"sharing": SHARING})
    await root.write("_design/app", DESIGN)
    await root.post("_index", {"index": {"fields": ["n"]}, "ddoc": "mango", "name": "n"})
    author.begin("read")
    names = {"owner": "ann", "readers": "bob"}
    shown = names | {"n": 2, "text": "one", "x": "won"}
    past = names | hidden | files(b"old")
    revs["read"] = await ann.fork("read", past, names | {"x": secret * 200 or "lost"}, shown)
    revs["read"].append(await ann.top("read"))
    revs["read"].append(await ann.edit("read", n=3))
    await ann.remove("read-gone", first := await ann.write("read-gone", past))
    revs["read-gone"] = [first]
    author.begin("unshared")
    revs["unshared"] = [await ann.write("unshared", names | {"n": 4})]
    revs["unshared"].append(await ann.edit("unshared", readers=None, **hidden))

    author.begin("hidden")
    if secret:
        own = {"owner": "ann", "readers": ["cat", "role:staff"], **hidden}
        later = await ann.fork("live", own, own | files(b"hidden"))
        sides = [own | {"x": side} | files(b"later") for side in "ab"]
        later += [await ann.write("unshared", side, revs["unshared"][1]) for side in sides]
        await ann.remove("deleted", await ann.write("deleted", own))
        await ann.fork("clashed", own, own | {"x": 1}, own | {"x": 2})
        await ann.fork("large", own, *(own | {"x": side * 5000} for side in "ab"))
        await root.post("_purge", {"purged": [await ann.write("purged", own | files(b"hidden"))]})
        await root.post("_bulk_docs", {"docs": [{"n": n % 5, "text": "one"} for n in range(600)]})
        await root.post("_revs_diff", {"absent": ["2-secret", "2-other"]})
        await ann.post("_blob", b"loose")
        for each in (root, ann):
            await each.put("_local/a", hidden)
            await each.put("_local/theirs", hidden)
    author.begin("hidden")
    revs["live"] = [f"1-{author.token()}"]
    author.clock = 1 << 41

    author.begin("own")
    links = [{"_id": each} for each in HIDDEN + SEEN]
    links += [{"_id": each, "_rev": rev} for each in revs for rev in revs[each]]
    own = {"owner": "bob", "text": "one", "links": links, **inline({"f": b"open"})}
    revs["a"] = await bob.fork("a", *(own | {"n": n} for n in range(3)))
    revs["a"].append(await bob.top("a"))
    await bob.remove("gone", await bob.write("gone", {"owner": "bob"}))
    await bob.put("_local/a", {})
    return team, author, revs


def bodies(last: str, doc_id: str, revs: dict, scene: Scene) -> list:
    """For a route's last segment. One that is new here gets the fuzzer's, and some documents."""
    ids, rev = [*HIDDEN, *SEEN, "absent"], revs.get(doc_id, ["1-a"])[0]
    pairs = [{"id": each, "rev": one} for each in revs for one in revs[each]]
    stubs = [
        {"owner": "bob", "_attachments": {"f": {"stub": True, "digest": digest_of(content)}}}
        for content in FILES
    ]
    whole = {"content_type": "image/png", "revpos": 1}
    records = [
        {"id": f"r{n}", "revs": ["1-a"], "data": stub | {"_attachments": {"f": whole | file}}}
        for n, (stub, content) in enumerate(zip(stubs, FILES, strict=True))
        for file in [stub["_attachments"]["f"] | {"length": len(content)}]
    ]
    asked = {each: [*revs.get(each, ()), "9-a", "9-b"] for each in ids}
    finds = [
        {"selector": selector, "execution_stats": True, "conflicts": True} | options
        for selector in ({"n": {"$gt": None}}, {"owner": "ann"}, {"_conflicts": {"$exists": True}})
        for options in ({}, {"limit": 1, "skip": 1})
    ]
    special = {
        "_bulk_get": [{"docs": [*pairs, *({"id": each} for each in ids)]}],
        "_revs_diff": [asked],
        "_missing_revs": [asked],
        "_holdings": [{"ids": ids}],
        "_records": [
            {"docs": [{"id": each, **more} for each in ids]}
            for more in ({}, {"known": []}, {"only": [each["rev"] for each in pairs]})
        ],
        "_push": [{"records": [*records, {"id": doc_id, "revs": ["9-a", rev], "data": stubs[0]}]}],
        "_bulk_docs": [
            {"docs": stubs},
            {"docs": [leaf(f"s{n}", "a", **s) for n, s in enumerate(stubs)], "new_edits": False},
            {"docs": [leaf("absent", "ab", _deleted=True)], "new_edits": False},
            {"docs": [{"_id": "purged"} | stub for stub in reversed(stubs)]},
        ],
        "_find": finds,
        "_explain": finds[:1],
        "queries": [{"queries": [{}, {"keys": [*ids, "_local/theirs"]}, {"descending": True}]}],
        "_resolve": [{"rev": revs.get(doc_id, [rev])[-1], "resolve": revs["a"][1:2]}],
        "_restore": [{"rev": rev}],
        "{id}": [{"owner": "bob"}, {"owner": "bob", "_rev": rev}],
        "{db}": stubs,
    }
    return special.get(last) or [scene.body(last, Random(0)), {}]


def requests(route, revs: dict, scene: Scene):
    """Each is a path, a body, and the query or headers."""
    last = route.path.rpartition("/")[2]
    values = {"id": [*HIDDEN[:4], *SEEN, "absent"], "name": ["f"], "db": ["db"]}
    if re.search("/_(view|info|update)", route.path):
        values |= {"id": ["_design/app"], "name": HIDDEN + SEEN[:5], "function": ["echo"]}
        values["view"] = list(DESIGN["views"])
    elif "_local/" in route.path:
        values["id"] = ["a", "theirs"]
    parts = re.findall(r"{(\w+)}", route.path)
    for chosen in itertools.product(*(values.get(part, ["x"]) for part in parts)):
        named = dict(zip(parts, chosen, strict=True))
        path, doc_id = route.path.format(**named)[1:], named.get("id", "read")
        by_rev = [{"rev": rev} for rev in revs.get(doc_id, ())]
        if route.method == "COPY":
            to = {"headers": {"Destination": f"copy-{doc_id}"}}
            yield from ((path, None, to | each) for each in ({}, *by_rev))
        elif route.method != "GET":
            kind = "application/merge-patch+json" if route.method == "PATCH" else "application/json"
            options = {"headers": {"Content-Type": kind}}
            for body in bodies(last, doc_id, revs, scene) if "{db}" in route.path else [{}]:
                yield path, body, options | (READS[1] | READS[2] if "_bulk_get" in path else {})
            if last in ("{id}", "{name}"):
                yield from ((path, {"owner": "bob"}, options | each) for each in by_rev[-1:])
        elif last == "_blob":
            yield from ((path, None, {"digest": digest_of(content)}) for content in FILES)
        elif last == "_changes":
            yield from ((path, None, options) for options in FEEDS)
        elif "id" in named and last != "{view}":
            options = [*READS[1:], *by_rev] if last in ("{id}", "{name}") else READS[2:]
            if last == "{id}":
                options += [READS[2] | {"latest": True} | each for each in by_rev]
                options += [{"open_revs": "all", "revs": True}, {"open_revs": revs.get(doc_id, [])}]
                options += [{"atts_since": revs.get(doc_id, []), "attachments": True}]
            yield from ((path, None, each) for each in options)
        else:
            is_listing = last.endswith(("_docs", "_conflicts", "{view}"))
            yield from ((path, None, each) for each in (LISTINGS if is_listing else [{}]))


def comparable(answer) -> tuple:
    body, headers = SEQUENCES.sub(b"", answer.body), dict(answer.headers)
    assert SECRET.encode() not in body
    assert outbound._PLACEHOLDER.encode() not in body, "with it, any digest could be read"
    del headers["Date"]
    if body != answer.body:
        headers.pop("Content-Length", None)
    if boundary := re.search(r'boundary="(.*)"', headers.get("Content-Type", "")):
        body = re.sub(rb'(?<=--)[0-9a-f]{16,}|(?<=boundary=")\w+', b"", body)
        headers["Content-Type"] = headers["Content-Type"].replace(boundary[1], "")
    return answer.status, headers, body


async def test_no_route_tells_a_member_of_what_is_hidden(start_server):
    worlds = [await set_scene(start_server, secret) for secret in ("", SECRET)]
    (plain, _, revs), (_, _, same) = worlds
    assert revs == same
    [record] = (await plain.bob.post("_records", {"docs": [{"id": "a"}]}))["records"]
    scene, served = Scene(revs["a"], record, digest_of(b"open")), set()
    bobs = [basic(team.server, "bob") for team, _, _ in worlds]
    # Reads come first, and deletes last, so that each finds something to work on.
    order = {"GET": 0, "POST": 1, "DELETE": 3}
    for route in sorted(ROUTES, key=lambda each: (order.get(each.method, 2), -len(each.path))):
        if route.path in ("/", "/_uuids", "/_openapi.json"):
            continue  # They hold the server's own id or random ones, and open no database.
        for path, body, options in requests(route, revs, scene):
            answers, request = [], (route.method, path, body, options)
            for (_, author, _), bob in zip(worlds, bobs, strict=True):
                author.begin(repr(request))
                answers.append(await raw(bob, path, route.method, body, **options))
            without, beside = map(comparable, answers)
            assert without[0] < 500, request
            if without[0] < 300:
                served.add(route)
            doc_id = path.removeprefix("db/").split("/")[0]
            if doc_id in HIDDEN and beside[2].strip() == TAKEN:
                assert route.method not in ("GET", "COPY"), request
                if without[0] < 300:
                    await plain.root.post("_purge", {doc_id: [await plain.root.top(doc_id)]})
                continue
            assert without == beside, (request, without[2], beside[2])
    unserved = {r[:2] for r in ROUTES if r.need.name.startswith("MEMBER") and r not in served}
    assert unserved <= {("GET", "/{db}/_local/{id}/{name}")}, "give them a request that succeeds"
