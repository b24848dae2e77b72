"""What the proxy variables say, read as curl reads them. This machine is never behind a proxy."""

import ipaddress
import os
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from matformer.errors import MatformerError

LOOPBACK = ("localhost", "127.0.0.1", "::1")
_KINDS = ("http", "https", "all")
_SCHEMES = ("http", "https", "socks5", "socks5h")


class Proxy(NamedTuple):
    variable: str
    url: str


def listed_proxies() -> dict[str, Proxy]:
    """The proxy for `http`, `https` and `all`, of those that are set, as httpx spells them."""
    found = {}
    for kind, url in getproxies().items():
        if kind in _KINDS:
            scheme, _, rest = url.strip().rpartition("://")
            scheme = {"": "http", "socks": "socks5"}.get(scheme.lower(), scheme.lower())
            name = f"{kind}_proxy"
            found[kind] = Proxy(name if name in os.environ else name.upper(), f"{scheme}://{rest}")
    return found


def proxy_for(url: str) -> Proxy | None:
    """The proxy that a request for this address goes through."""
    parts, proxies = urlsplit(url), listed_proxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    if not proxy or is_loopback(host := parts.hostname or ""):
        return None
    is_exempt = proxy_bypass(parts.netloc.rpartition("@")[2]) or any(
        _is_within(host, entry) for entry in _exempt()
    )
    return None if is_exempt else proxy


def checked_proxy(proxy: Proxy) -> str:
    """Its address, if it is one that can be used."""
    with suppress(ValueError):
        parts = urlsplit(proxy.url)
        if parts.scheme in _SCHEMES and parts.hostname and parts.port != 0:
            return proxy.url
    raise MatformerError(
        f"{proxy.variable} is not a proxy address that matformer can use. "
        "Write it as http://HOST:PORT or socks5://HOST:PORT, or unset it."
    )


def is_loopback(host: str) -> bool:
    return host in LOOPBACK or _is_within(host, "127.0.0.0/8") or host == "0.0.0.0"


def keep_loopback_direct() -> None:
    """Rewrite the variables for Prefect's client, here and in the processes that this one starts.

    It sends even its calls to this machine to a proxy, and fails on `socks://` and on IPv6 ranges.
    """
    proxies, exempt = listed_proxies(), _exempt()
    if exempt == ["*"] or not (proxies or exempt):
        return
    for proxy in proxies.values():
        os.environ[proxy.variable] = proxy.url
    server = ""
    with suppress(ValueError):
        server = urlsplit(os.environ.get("PREFECT_API_URL", "")).hostname or ""
    hosts = [entry.strip("[]") for entry in exempt if not _is_ipv6_range(entry)]
    hosts += [host for host in (*LOOPBACK, server) if is_loopback(host)]
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(dict.fromkeys(hosts))


def _exempt() -> list[str]:
    return getproxies().get("no", "").replace(",", " ").split()


def _is_ipv6_range(entry: str) -> bool:
    return "/" in entry and entry.count(":") > 1 and "://" not in entry


def _is_within(host: str, entry: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry, strict=False)
    return entry == "*"
