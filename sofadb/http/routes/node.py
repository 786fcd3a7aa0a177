"""CouchDB's cluster as its tools see it here: one node, one shard, and our settings as `_config`.

Settings do not change while a server runs. So a write succeeds only if it would change nothing.
"""

from typing import NamedTuple

import msgspec

from sofadb.errors import BadRequest, NotFound, PreconditionFailed
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.service import PURGES_KEPT
from sofadb.version import VERSION
from sofadb.wire.masking import MASK

_OTHER_NAMES = ("_local", "nonode@nohost", "couchdb@127.0.0.1")
"""Set-up scripts call a single node by these."""
_WHOLE_RANGE = "00000000-ffffffff"
_IDLE = frozenset(
    """attachments cluster compactions couchdb_engines fabric ioq ken log mem3 rexi smoosh stats
    chttpd/backlog chttpd/socket_options cors/headers cors/max_age cors/methods
    couchdb/file_compression couchdb/max_dbs_open httpd/WWW-Authenticate httpd/socket_options
    chttpd_auth/authentication_redirect query_server_config/os_process_limit
    replicator/checkpoint_interval replicator/connection_timeout replicator/http_connections
    replicator/interval replicator/max_churn replicator/max_jobs replicator/retries_per_request
    replicator/worker_batch_size replicator/worker_processes""".split()  # noqa: SIM905
)
"""Sections and keys about machinery that is not here. Any value is taken, and forgotten."""
_SECRET_SECTIONS = {"admins": "admins", "jwt_keys": "jwt_key"}


class _Value(NamedTuple):
    text: str
    setting: str | None
    """None if it cannot be changed."""


class _Setup(msgspec.Struct):
    action: str
    username: str | None = None
    password: str = ""
    bind_address: str | None = None
    port: int | str | None = None
    ensure_dbs_exist: list[str] = msgspec.field(default_factory=lambda: ["_users", "_replicator"])


def _config(call: Call) -> dict[str, dict[str, _Value]]:
    settings = call.server.settings

    def fixed(value: object, setting: str | None = None) -> _Value:
        return _Value(str(value).lower() if type(value) is bool else str(value), setting)

    def ours(setting: str) -> _Value:
        return fixed(getattr(settings, setting), setting)

    origins, closed = (
        settings.cors_origins,
        settings.require_login and not call.server.logins.is_open,
    )
    shared = {
        "enable_cors": fixed(bool(origins), "cors_origins"),
        "max_http_request_size": ours("max_request_bytes"),
    }
    login = {"require_valid_user": fixed(closed, "require_login")}
    sessions = {"iterations": ours("password_iterations"), "timeout": ours("session_seconds")}
    return {
        "admins": dict.fromkeys(call.service.accounts.admins, fixed(MASK, "admins")),
        "chttpd": {"bind_address": ours("host"), "port": ours("port"), **shared, **login},
        "chttpd_auth": {"authentication_db": fixed("_users"), **sessions, **login},
        "cors": {
            "origins": fixed(",".join(origins), "cors_origins"),
            "credentials": fixed(bool(set(origins) - {"*"}), "cors_origins"),
        },
        "couch_httpd_auth": {"authentication_db": fixed("_users"), **sessions, **login},
        "couchdb": {
            "max_attachment_size": ours("max_attachment_bytes"),
            "max_document_size": ours("max_document_bytes"),
            "os_process_timeout": fixed(
                round(settings.javascript_seconds * 1000), "javascript_seconds"
            ),
            "single_node": fixed(True),
            "users_db_security_editable": ours("sign_up"),
            "uuid": fixed(call.service.uuid),
        },
        "httpd": shared,
        "ssl": {"enable": fixed(bool(settings.tls_cert), "tls_cert")},
        "vendor": {"name": fixed("SofaDB"), "version": fixed(VERSION)},
    }


def _node(call: Call) -> str:
    name, asked = call.server.settings.node_name, call.parts.get("node", "_local")
    if asked != name and asked not in _OTHER_NAMES:
        raise PreconditionFailed(f"there is no node {asked!r:.80}: use _local", "nodedown")
    return name


async def node(call: Call) -> Answer:
    return answers.json({"name": _node(call)})


async def versions(call: Call) -> Answer:
    _node(call)
    return answers.json({"javascript_engine": {"name": "quickjs"}})


async def membership(call: Call) -> Answer:
    return answers.json({"all_nodes": [_node(call)], "cluster_nodes": [_node(call)]})


async def get_config(call: Call) -> Answer:
    _node(call)
    config = {
        section: {key: value.text for key, value in values.items()}
        for section, values in _config(call).items()
    }
    if "section" not in call.parts:
        return answers.json(config)
    values = config.get(call.parts["section"], {})
    if "option" not in call.parts:
        return answers.json(values)
    if call.parts["option"] not in values:
        raise NotFound("unknown_config_value")
    return answers.json(values[call.parts["option"]])


async def put_config(call: Call) -> Answer:
    """Answers with the value before, which is the value after."""
    _node(call)
    wanted = await call.json(str)
    return answers.json(await _in_effect(call, call.parts["section"], call.parts["option"], wanted))


async def delete_config(call: Call) -> Answer:
    _node(call)
    section, key = call.parts["section"], call.parts["option"]
    if (value := _config(call).get(section, {}).get(key)) is None:
        raise NotFound("unknown_config_value")
    raise _unchangeable(section, key, value.setting)


async def _in_effect(call: Call, section: str, key: str, wanted: str) -> str:
    """The present value, if it means the same as `wanted`. No refusal quotes that."""
    if section in _IDLE or f"{section}/{key}" in _IDLE:
        return ""
    admin = call.service.accounts.admins.get(key) if section == "admins" else None
    if admin and await admin.has_password(wanted):
        return MASK
    if section in _SECRET_SECTIONS:
        raise _unchangeable(section, key, _SECRET_SECTIONS[section])
    if (value := _config(call).get(section, {}).get(key)) is None:
        raise BadRequest(f"SofaDB has no setting for {section:.80}/{key:.80}")
    if _items(wanted) != _items(value.text):
        raise _unchangeable(section, key, value.setting)
    return value.text


def _items(text: str) -> set[str]:
    return {item.strip() for item in text.split(",")}


def _unchangeable(section: str, key: str, setting: str | None) -> BadRequest:
    remedy = f" here: change the setting {setting}, and restart the server" if setting else ""
    return BadRequest(f"{section}/{key:.80} cannot be changed{remedy}")


async def setup_state(call: Call) -> Answer:
    return answers.json({"state": "single_node_enabled"})


async def set_up(call: Call) -> Answer:
    asked = await call.json(_Setup)
    if asked.action != "enable_single_node":
        raise BadRequest("SofaDB has no cluster to set up: the only action is enable_single_node")
    if asked.username is not None:
        await _in_effect(call, "admins", asked.username, asked.password)
    for key, wanted in (("bind_address", asked.bind_address), ("port", asked.port)):
        if wanted is not None:
            await _in_effect(call, "chttpd", key, str(wanted))
    for name in asked.ensure_dbs_exist:
        await call.service.create_database(name, exist_ok=True)
    return answers.ok(201)


async def shards(call: Call) -> Answer:
    return answers.json({"shards": {_WHOLE_RANGE: [_node(call)]}})


async def shard_of(call: Call) -> Answer:
    return answers.json({"range": _WHOLE_RANGE, "nodes": [_node(call)]})


async def sync_shards(call: Call) -> Answer:
    """One copy is in step with itself."""
    await call.service.database(call.parts["db"])
    return answers.ok(202)


async def get_purge_limit(call: Call) -> Answer:
    return answers.json(PURGES_KEPT)


async def put_purge_limit(call: Call) -> Answer:
    if await call.json(int) != PURGES_KEPT:
        raise BadRequest(f"_purged_infos_limit is always {PURGES_KEPT}")
    return answers.ok()
