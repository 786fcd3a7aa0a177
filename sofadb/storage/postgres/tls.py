"""TLS as libpq's parameters ask for it. The driver would read these files on the event loop."""

import os
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from sofadb.errors import SetupError


def context(parameters: Mapping[str, str]) -> ssl.SSLContext:
    """Made for each connection, so that renewed certificates count without a restart."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    made.set_alpn_protocols(["postgresql"])
    made.minimum_version = _version(parameters.get("ssl_min_protocol_version", "TLSv1.2"))
    if newest := parameters.get("ssl_max_protocol_version"):
        made.maximum_version = _version(newest)

    mode, roots = parameters["sslmode"], _file(parameters, "sslrootcert", "root.crt")
    made.check_hostname = mode == "verify-full"
    if mode.startswith("verify") or (mode == "require" and roots):
        _trust(made, roots, parameters)
    else:
        made.verify_mode = ssl.CERT_NONE

    certificate = _file(parameters, "sslcert", "postgresql.crt")
    if certificate and parameters.get("sslcertmode") != "disable":
        key = _file(parameters, "sslkey", "postgresql.key")
        with _reading(f"sslcert {certificate} with sslkey {key or certificate}"):
            made.load_cert_chain(certificate, key, parameters.get("sslpassword", ""))
    return made


def _trust(made: ssl.SSLContext, roots: str | None, parameters: Mapping[str, str]) -> None:
    if roots is None:
        raise SetupError(
            f"TLS with sslmode={parameters['sslmode']} needs a root certificate: set sslrootcert"
            " to a file or to `system`, or create ~/.postgresql/root.crt"
        )
    with _reading(f"sslrootcert {roots}"):
        if roots == "system":
            made.load_default_certs()
        else:
            made.load_verify_locations(roots)
    revoked, directory = _file(parameters, "sslcrl", "root.crl"), parameters.get("sslcrldir")
    if revoked or directory:
        with _reading(f"sslcrl {revoked}"):
            made.load_verify_locations(revoked, directory)
        made.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN


def _file(parameters: Mapping[str, str], name: str, usual: str) -> str | None:
    path = os.path.expanduser(f"~/.postgresql/{usual}")
    return parameters.get(name) or (path if os.path.exists(path) else None)


def _version(name: str) -> ssl.TLSVersion:
    return ssl.TLSVersion[name.replace(".", "_")]


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        if isinstance(error, ssl.SSLError):
            cause = "it is not valid PEM, or the key or sslpassword does not fit"
        raise SetupError(f"TLS cannot use {what}: {cause}") from None
