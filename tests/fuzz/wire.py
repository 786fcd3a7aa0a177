"""Damaged requests for a route, as the bytes that go on the wire."""

import gzip
import json
from urllib.parse import quote

from sofadb.http.router import Route
from tests.fuzz.damage import Damage, raw
from tests.fuzz.scene import JOB_OPTIONS, PATCH, USER, Scene

FLAGS = """new_edits merge keep_conflicts revs revs_info conflicts attachments meta latest diff
    include_docs descending inclusive_end update_seq att_encoding_info deleted_conflicts
    reduce group""".split()  # noqa: SIM905
QUERY = {
    **{name: ["true", "false"] for name in FLAGS},
    **{name: ["0", "1", "9" * 18] for name in ("limit", "skip", "count", "since", "heartbeat")},
    **{name: ['"a"', '"\\ud800"', "1", "{}"] for name in ("key", "startkey", "endkey")},
    **{
        name: ['["a",1]', '["1-a"]', "all"]
        for name in ("keys", "doc_ids", "open_revs", "atts_since")
    },
    "feed": ["longpoll", "continuous", "eventsource"],
    "timeout": ["0", "9" * 18],
    "filter": ["_doc_ids", "_design", "_selector", "_view", "app/some"],
    "view": ["app/a"],
    "update": ["false", "lazy"],
    "group_level": ["0", "1", "9" * 18],
    "style": ["all_docs"],
    "on_conflict": ["keep", "reject"],
}
HEADERS = {
    "Accept": ["multipart/mixed", "multipart/related", "application/openmetrics-text; version=1"],
    "Authorization": ["Basic YW5uOnNlY3JldA==", "Bearer e30.e30.e30"],
    "Content-Encoding": ["gzip", "deflate"],
    "Content-Type": ["application/x-www-form-urlencoded", "multipart/related", "a/b; charset=c"],
    "Cookie": ["AuthSession=YW5uOjE6eA"],
    "Destination": ["b", "a?rev=1-a", "_design/x"],
    "Idempotency-Key": ["key"],
    "If-Match": ['"1-a"'],
    "If-None-Match": ["*", 'W/"1-a"'],
    "Last-Event-ID": ["1"],
    "Origin": ["null"],
    "Range": ["bytes=1-3", "bytes=-2", "bytes=9-"],
}
MULTIPART = (
    b"--cut\r\nContent-Type: application/json\r\n\r\n%b\r\n--cut\r\n"
    b'Content-Disposition: attachment; filename="f"\r\nContent-Length: 5\r\n\r\nhello\r\n--cut--'
)


def request(route: Route, scene: Scene, damage: Damage) -> bytes:
    dice = damage.dice
    parts = {"{db}": "db", "{id}": dice.choice(["a", "a", "a", "gone", "new"]), "{name}": "f"}
    parts |= {"{node}": "_local", "{section}": "chttpd", "{option}": "enable_cors"}
    if route.path == "/{db}/{id}" and damage.sometimes(0.1):
        parts |= {"{db}": "_users", "{id}": "org.couchdb.user:ann"}
    if "/_view/" in route.path:
        parts["{id}"] = "_design/app"
    if "/_index/" in route.path:
        parts["{name}"] = "mango/json/n"
    path = "/".join(
        quote(raw(damage.word() if damage.sometimes(0.08) else parts.get(each, "a")), safe="")
        if each.startswith("{")
        else each
        for each in route.path.split("/")
    )
    headers, body = {"Host": "127.0.0.1", "Connection": "close", "Destination": "b"}, b""
    if route.method in ("PUT", "POST", "PATCH"):
        headers["Content-Type"], body = _body(route, path, scene, damage)
        if damage.sometimes(0.05):
            headers["Content-Encoding"], body = "gzip", gzip.compress(body, mtime=0)
        if damage.sometimes(0.1) and route.path != "/_replicate":
            body = damage.bytes(body)
    for name in dice.sample(sorted(HEADERS), dice.choice([0, 0, 0, 1, 2])):
        headers[name] = dice.choice(HEADERS[name])
    lines = [raw(f"{route.method} {path}?{_query(route, scene, damage, body)} HTTP/1.1")]
    for name, value in headers.items():
        sent = (
            damage.bytes(raw(value)) if name in HEADERS and damage.sometimes(0.15) else raw(value)
        )
        lines.append(raw(f"{name}: ") + sent.translate(None, b"\r\n"))
    return b"\r\n".join([*lines, b"Content-Length: %d" % len(body), b"", body])


def _query(route: Route, scene: Scene, damage: Damage, body: bytes) -> str:
    dice = damage.dice
    names = dice.sample(sorted(QUERY), dice.choice([0, 1, 3, 6]))
    query = {name: dice.choice(QUERY[name]) for name in names} | {"digest": scene.digest}
    if b'"_revisions"' in body:
        query["new_edits"] = "false"
    elif b'"_rev"' not in body and damage.sometimes(0.7 if "{id}" in route.path else 0.1):
        query["rev"] = dice.choice(scene.revs)
    return "&".join(
        f"{name}={quote(raw(damage.word() if damage.sometimes(0.15) else value))}"
        for name, value in query.items()
    )


def _body(route: Route, path: str, scene: Scene, damage: Damage) -> tuple[str, bytes]:
    dice, last = damage.dice, route.path.rpartition("/")[2]
    if last == "_replicate":
        # The ends are never damaged, so that they stay names of local databases.
        options = damage.value(JOB_OPTIONS)
        ends = {end: dice.choice(["db", "copy", "", "Bad"]) for end in ("source", "target")}
        job = (options if isinstance(options, dict) else {}) | ends
        return "application/json", json.dumps(job).encode()
    if route.method == "PATCH":
        if damage.sometimes(0.7):
            return "application/json-patch+json", damage.json(PATCH)
        return "application/merge-patch+json", damage.json({"n": 3, "map": {"k": {"j": None}}})
    if path.startswith("/_users"):
        return "application/json", damage.json(USER)
    body = scene.body(last, dice)
    if last in ("{id}", "{db}") and damage.sometimes(0.3):
        follows = {"f": {"follows": True, "length": 5, "content_type": "text/plain"}}
        whole = MULTIPART % damage.json(body | {"_attachments": follows})
        return "multipart/related; boundary=cut", dice.choice([whole, damage.bytes(whole)])
    return "application/json", damage.json(body)
