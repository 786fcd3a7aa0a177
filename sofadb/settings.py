"""The server's settings. Flags come first, then SOFADB_* variables, then a TOML file."""

import difflib
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin

import msgspec
from msgspec import Meta

from sofadb.database.system.passwords import MAX_ITERATIONS
from sofadb.errors import SetupError
from sofadb.textfile import parse_toml, read_text
from sofadb.wire.document import Limits
from sofadb.wording.shapes import misfit

_PREFIX = "SOFADB_"
_CONFIG_VARIABLE = _PREFIX + "CONFIG"
_LIMITS = Limits()

Positive = Annotated[int, Meta(ge=1)]
Origin = Annotated[
    str,
    Meta(
        pattern=r"^(\*|[a-z][a-z0-9+.-]*://[^/\s*]+)\Z",
        description="* or an origin such as https://app.example, with no path or final /",
    ),
]


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    host: Annotated[str, Meta(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 5984
    data: Annotated[str, Meta(min_length=1)] = "data"
    store: str = ""
    workers: Annotated[int, Meta(ge=1, le=256)] = 1
    node: Annotated[str, Meta(max_length=128)] = ""
    default_kind: Literal["merging", "classic"] = "merging"
    default_policy: str = ""
    max_document_bytes: Positive = _LIMITS.document_bytes
    max_request_bytes: Positive = 64 << 20
    max_json_values: Positive = 1_000_000
    max_attachment_bytes: Positive = _LIMITS.attachment_bytes
    max_depth: Annotated[int, Meta(ge=1, le=500)] = _LIMITS.depth
    script_seconds: Annotated[float, Meta(gt=0, le=3600)] = _LIMITS.script_seconds
    javascript_seconds: Annotated[float, Meta(gt=0, le=3600)] = _LIMITS.javascript_seconds
    script_memory_bytes: Positive = _LIMITS.script_memory_bytes
    cors_origins: list[Origin] = []
    trusted_proxies: list[str] = []
    admin: str = ""
    admins: dict[str, str] = {}
    sign_up: bool = False
    require_login: bool = False
    password_iterations: Annotated[int, Meta(ge=1, le=MAX_ITERATIONS)] = _LIMITS.password_iterations
    session_seconds: Annotated[int, Meta(ge=1, le=10**9)] = 3600
    jwt_key: str = ""
    jwt_algorithm: Literal[
        "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "ES256", "ES384", "EdDSA"
    ] = "HS256"
    jwt_audience: str = ""
    jwt_issuer: str = ""
    tls_cert: str = ""
    tls_key: str = ""
    max_requests: Positive = 16384
    max_buffered_bytes: Positive = 128 << 20
    stall_seconds: Annotated[float, Meta(gt=0, le=1e9)] = 60.0
    prune_seconds: Annotated[float, Meta(gt=0, le=1e9)] = 3600.0
    access_log: bool = False

    @property
    def limits(self) -> Limits:
        return Limits(
            document_bytes=self.max_document_bytes,
            depth=self.max_depth,
            attachment_bytes=self.max_attachment_bytes,
            script_seconds=self.script_seconds,
            script_memory_bytes=self.script_memory_bytes,
            password_iterations=self.password_iterations,
            javascript_seconds=self.javascript_seconds,
        )

    @property
    def node_name(self) -> str:
        return self.node or socket.gethostname()


_TYPES = {field.name: field.type for field in msgspec.structs.fields(Settings)}


def load(flags: Mapping[str, str], environment: Mapping[str, str], config: str | None) -> Settings:
    values = {}
    if config := config or environment.get(_CONFIG_VARIABLE):
        path = Path(config)
        for name, value in parse_toml(read_text(path), path).items():
            if name == "admin" and value:
                raise SetupError(f"{config} must not hold a password: use admins, with hashes")
            values[name] = _convert(name, value, f"{name} in {config}", from_text=False)
    for variable, text in environment.items():
        if variable.startswith(_PREFIX) and variable != _CONFIG_VARIABLE:
            name = variable.removeprefix(_PREFIX).lower()
            values[name] = _convert(name, text, variable, from_text=True)
    for name, text in flags.items():
        values[name] = _convert(name, text, f"--{name}", from_text=True)
    return Settings(**values)


def _convert(name: str, value: object, place: str, from_text: bool) -> Any:
    if name not in _TYPES:
        near = difflib.get_close_matches(name, _TYPES, n=1)
        hint = f"; did you mean {near[0]}?" if near else ""
        raise SetupError(f"unknown setting {place}{hint}")
    if from_text and get_origin(_TYPES[name]) is list:
        value = str(value).replace(",", " ").split()
    try:
        return msgspec.convert(value, _TYPES[name], strict=not from_text)
    except UnicodeError:
        raise SetupError(f"bad value for {place}: it is not valid UTF-8") from None
    except msgspec.ValidationError as error:
        raise SetupError(_misfit(error, name, value, place, from_text)) from None


def _misfit(error: Exception, name: str, value: object, place: str, from_text: bool) -> str:
    reason = misfit(error, _TYPES[name], value, f"bad value for {place}", name)
    # A flag or a variable is always text, so that is not what is wrong with it.
    return reason.removesuffix(", not text") if from_text else reason
