"""What a reverse proxy says of a request. Anyone can send its headers, so few are believed."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from urllib.parse import quote

from aiohttp import hdrs, web

from sofadb.errors import SetupError

_REMEMBERED_ADDRESSES = 1024


def _network(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(text)
    except ValueError:
        raise SetupError(
            f"bad value for trusted_proxies: {text!r:.80} must be an address such as 10.0.0.1, "
            "or a network from its first address, such as 10.0.0.0/8"
        ) from None


class Proxies:
    def __init__(self, trusted: Iterable[str]) -> None:
        self._networks = [_network(each) for each in trusted]
        self._trusts = lru_cache(_REMEMBERED_ADDRESSES)(self._is_trusted)

    def _is_trusted(self, text: str) -> bool:
        address = _address_in(text)
        return address is not None and any(address in network for network in self._networks)

    def caller_address(self, request: web.BaseRequest) -> str:
        """Each proxy appends its caller, so all to the left of the last stranger may be made up."""
        caller = request.remote or ""
        if not (self._networks and self._trusts(caller)):
            return caller
        hops = ",".join(request.headers.getall(hdrs.X_FORWARDED_FOR, ())).split(",")
        while hops and self._trusts(caller) and (address := _address_in(hops.pop().strip())):
            caller = str(address)
        return caller

    def is_own_origin(self, request: web.BaseRequest, origin: str) -> bool:
        """Whether `origin` has the host and port that the browser sent this request to."""
        host = self._forwarded(request, "X-Forwarded-Host") or request.headers.get("Host")
        port = self._forwarded(request, "X-Forwarded-Port")
        named = origin.partition("://")[2]
        return named == host or bool(port and named == f"{host}:{port}")

    def prefix(self, request: web.BaseRequest) -> str:
        """The path that the proxy took off, as in `/sofadb`, and fit for a header. Often empty."""
        path = self._forwarded(request, "X-Forwarded-Prefix").strip("/")
        return "/" + quote(path, "/%", errors="replace") if path else ""

    def _forwarded(self, request: web.BaseRequest, header: str) -> str:
        believed = self._networks and self._trusts(request.remote or "")
        return _outermost(request, header) if believed else ""


def is_forwarded(request: web.BaseRequest) -> bool:
    headers = request.headers
    return hdrs.X_FORWARDED_FOR in headers or hdrs.FORWARDED in headers or "X-Real-IP" in headers


def came_by_tls(request: web.BaseRequest) -> bool:
    """Anyone's word will do, since it only makes their own cookie `Secure`."""
    return request.secure or _outermost(request, "X-Forwarded-Proto") == "https"


def _outermost(request: web.BaseRequest, header: str) -> str:
    return request.headers.get(header, "").partition(",")[0].strip()


def without_port(host: str) -> str:
    name = host.rpartition(":")[0] if host.count(":") == 1 or "]:" in host else host
    return name.strip("[]")


def _address_in(text: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(without_port(text))
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
