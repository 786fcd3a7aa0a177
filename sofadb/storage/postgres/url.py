"""The store's URL, read as libpq reads it. No error here quotes a value, which may be a secret."""

import configparser
import os
import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote

from sofadb.errors import SetupError

CONNECT_SECONDS = 10

_URL = re.compile(
    r"postgres(?:ql)?://(?:(?P<user>[^:/?]*)(?::(?P<password>[^/?]*))?@)?"
    r"(?P<host>[^/?@]*)(?:/(?P<dbname>[^?@]*))?(?:\?(?P<query>.*))?"
)
_HOST = re.compile(r"(?:\[(?P<address>[^]]+)\]|(?P<name>[^][:]*))(?::(?P<port>[^:]*))?")
_MALFORMED = "its URL is malformed (in a password, write / as %2F, ? as %3F and & as %26)"

# libpq's parameters, each with the environment variable that we read in its absence.
# Those that would move an existing store, such as PGOPTIONS, are left out.
_HONOURED = {
    "host": "PGHOST",
    "hostaddr": "",
    "port": "PGPORT",
    "dbname": "PGDATABASE",
    "user": "PGUSER",
    "password": "PGPASSWORD",
    "passfile": "PGPASSFILE",
    "service": "",
    "options": "",
    "application_name": "PGAPPNAME",
    "fallback_application_name": "",
    "connect_timeout": "PGCONNECT_TIMEOUT",
    "keepalives": "",
    "keepalives_idle": "",
    "keepalives_interval": "",
    "keepalives_count": "",
    "tcp_user_timeout": "",
    "sslmode": "PGSSLMODE",
    "requiressl": "PGREQUIRESSL",
    "sslnegotiation": "PGSSLNEGOTIATION",
    "sslrootcert": "PGSSLROOTCERT",
    "sslcrl": "PGSSLCRL",
    "sslcrldir": "PGSSLCRLDIR",
    "sslcert": "PGSSLCERT",
    "sslkey": "PGSSLKEY",
    "sslpassword": "",
    "ssl_min_protocol_version": "PGSSLMINPROTOCOLVERSION",
    "ssl_max_protocol_version": "PGSSLMAXPROTOCOLVERSION",
    "krbsrvname": "PGKRBSRVNAME",
    "gsslib": "PGGSSLIB",
}
_IGNORED = {
    "client_encoding",
    "gssdelegation",
    "load_balance_hosts",
    "max_protocol_version",
    "sslcompression",
    "sslkeylogfile",
}
_TLS_VERSIONS = ("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
_ALLOWED = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "sslnegotiation": ("postgres", "direct"),
    "ssl_min_protocol_version": _TLS_VERSIONS,
    "ssl_max_protocol_version": _TLS_VERSIONS,
    "requiressl": ("0", "1"),
    # Any other value of these asks for a guarantee that we cannot give.
    "target_session_attrs": ("any", "read-write", "primary", "prefer-standby"),
    "channel_binding": ("disable", "prefer"),
    "gssencmode": ("disable", "prefer"),
    "sslcertmode": ("disable", "allow"),
    "sslsni": ("1",),
    "min_protocol_version": ("3.0",),
    "replication": ("0", "false", "off", "no"),
    "require_auth": (),
    "requirepeer": (),
    "scram_client_key": (),
    "scram_server_key": (),
    "oauth_issuer": (),
    "oauth_client_id": (),
    "oauth_client_secret": (),
    "oauth_scope": (),
}
_VARIABLES = {name: variable for name, variable in _HONOURED.items() if variable} | {
    "channel_binding": "PGCHANNELBINDING",
    "gssencmode": "PGGSSENCMODE",
    "sslcertmode": "PGSSLCERTMODE",
    "sslsni": "PGSSLSNI",
    "min_protocol_version": "PGMINPROTOCOLVERSION",
    "require_auth": "PGREQUIREAUTH",
    "requirepeer": "PGREQUIREPEER",
}
_NUMBERS = (
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
)
_KNOWN = {*_HONOURED, *_IGNORED, *_ALLOWED}


class Host(NamedTuple):
    name: str
    """A name, an address or a socket's directory. If empty, the usual local ones are tried."""
    port: int

    def __str__(self) -> str:
        name = f"[{self.name}]" if ":" in self.name else self.name or "localhost"
        return f"{name}:{self.port}"


@dataclass(frozen=True)
class Url:
    hosts: list[Host]
    parameters: dict[str, str] = field(repr=False)
    """libpq's, checked. None is empty, and `sslmode` is always there."""
    settings: dict[str, str] = field(repr=False)
    """What PostgreSQL is told when a session starts."""
    unquotable: list[str] = field(repr=False)
    """Unknown names that follow a password, and so may be the rest of it."""

    def number(self, name: str, default: int = 0) -> int:
        return int(self.parameters.get(name, default))

    @property
    def connect_seconds(self) -> int:
        """To libpq 0 means for ever, which no failover would survive."""
        return max(self.number("connect_timeout"), 0) or CONNECT_SECONDS


def parse(text: str) -> Url:
    """The URL counts first, then its service's file, then the environment. This reads files."""
    if not (parts := _URL.fullmatch(text)):
        raise SetupError(_MALFORMED)
    query = _query(parts["query"] or "")
    given = query | {n: unquote(parts[n]) for n in ("user", "password", "dbname") if parts[n]}
    inherited = {n: value for n, v in _VARIABLES.items() if (value := os.environ.get(v))}
    if "service" in given:
        inherited |= _service(given["service"])
    parameters = {name: value for name, value in (inherited | given).items() if name in _KNOWN}
    _check(parameters)
    parameters["sslmode"] = _sslmode(parameters)

    settings = {name: value for name, value in query.items() if name not in _KNOWN}
    fallback = parameters.get("fallback_application_name", "sofadb")
    settings["application_name"] = parameters.get("application_name", fallback)
    if "options" in parameters:
        settings["options"] = parameters["options"]
    after_password = (parts["query"] or "").partition("password=")[2]
    unquotable = [n for n, _ in parse_qsl(after_password) if n in query and n not in _KNOWN]
    return Url(_hosts(parts["host"], parameters), parameters, settings, unquotable)


def _query(text: str) -> dict[str, str]:
    try:
        query = dict(parse_qsl(text.rstrip("&"), strict_parsing=True))
    except ValueError:
        raise SetupError(_MALFORMED) from None
    # A password with a bare ? ends up here, along with the @ that follows it.
    for name, _, value in (pair.partition("=") for pair in text.split("&")):
        if name not in _KNOWN and "@" in name + value:
            raise SetupError(_MALFORMED)
    if "database" in query:
        query.setdefault("dbname", query.pop("database"))
    if query.get("ssl") == "true":
        del query["ssl"]
        query.setdefault("sslmode", "require")
    return query


def _service(name: str) -> dict[str, str]:
    path = os.environ.get("PGSERVICEFILE") or os.path.expanduser("~/.pg_service.conf")
    services = configparser.ConfigParser(interpolation=None)
    try:
        services.read(path)
        return {key: value for key, value in services[name].items() if value}
    except (configparser.Error, UnicodeError):
        raise SetupError(f"the service file {path} is malformed") from None
    except KeyError:
        raise SetupError(f"its service is not in {path}") from None


def _check(parameters: dict[str, str]) -> None:
    for name, value in parameters.items():
        if name in _NUMBERS and not re.fullmatch(r"-?[0-9]{1,9}", value):
            raise SetupError(f"{name} must be a whole number")
        if name in _ALLOWED and value not in _ALLOWED[name]:
            reason = f"{name} is not supported"
            if _ALLOWED[name]:
                reason = f"{name} can only be {' or '.join(_ALLOWED[name])}"
            if name in ("channel_binding", "gssencmode", "require_auth"):
                reason += ": to be sure of the server, use sslmode=verify-full in its place"
            raise SetupError(reason)


def _sslmode(parameters: dict[str, str]) -> str:
    default = "require" if parameters.get("requiressl") == "1" else "prefer"
    public = parameters.get("sslrootcert") == "system"
    mode = parameters.get("sslmode", "verify-full" if public else default)
    # Anyone can get a certificate from a public authority, for some name.
    if public and mode != "verify-full":
        raise SetupError("sslrootcert=system needs sslmode=verify-full")
    if parameters.get("sslnegotiation") == "direct" and mode in ("disable", "allow", "prefer"):
        raise SetupError("sslnegotiation=direct needs sslmode=require or stricter")
    return mode


def _hosts(authority: str, parameters: dict[str, str]) -> list[Host]:
    listed = authority or parameters.get("host", "")
    if "hostaddr" in parameters:
        if listed:
            raise SetupError("hostaddr is not supported together with a host")
        listed = parameters["hostaddr"]
    entries, ports = listed.split(","), parameters.get("port", "").split(",")
    if len(ports) not in (1, len(entries)):
        raise SetupError("port must list one number, or one for each host")
    hosts = []
    for entry, port in zip(entries, ports * len(entries), strict=False):
        if parts := _HOST.fullmatch(entry):
            name, port = parts["address"] or parts["name"], parts["port"] or port
        elif authority:
            raise SetupError(_MALFORMED)
        else:
            name = entry  # In a parameter, an IPv6 address needs no brackets.
        if not re.fullmatch("[0-9]{0,5}", port) or int(port or 0) > 65535:
            raise SetupError(_MALFORMED)
        hosts.append(Host(unquote(name) if authority else name, int(port or 5432)))
    return hosts
