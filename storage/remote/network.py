"""The way out for every download: through the user's proxy, and trusting their certificates.

No message here quotes a proxy's address in full, since it may hold a password.
"""

import os
import ssl
from functools import cache
from pathlib import Path

import certifi
import httpx
import truststore

from matformer.errors import MatformerError
from storage.jobs.proxies import checked_proxy, proxy_for
from storage.remote.retries import TransientError, host_of

CERTIFICATE_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


class Blocked(MatformerError):
    """A proxy or a certificate is in the way, and waiting will not help."""


def open_client(timeout: float) -> httpx.Client:
    """A client that follows redirects, and chooses the proxy for each address that it meets."""
    return httpx.Client(
        transport=_Routes(), timeout=timeout, follow_redirects=True, trust_env=False
    )


class _Routes(httpx.BaseTransport):
    """httpx's own reading of the proxy variables fails on values that other programs accept."""

    def __init__(self) -> None:
        self._transports: dict[tuple[str | None, bool], httpx.HTTPTransport] = {}

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        host, proxy = host_of(str(request.url)), proxy_for(str(request.url))
        transport = self._transport(proxy and checked_proxy(proxy), request.url.scheme == "https")
        try:
            response = transport.handle_request(request)
        except Exception as error:  # a SOCKS library's own errors come through httpx as they are
            if _is_untrusted(error):
                raise Blocked(
                    f"The certificate of {host} is not trusted. If your company has a certificate "
                    "of its own, name that file in SSL_CERT_FILE."
                ) from None
            if proxy and not isinstance(error, httpx.ReadTimeout | httpx.RemoteProtocolError):
                raise _proxy_fault(proxy.variable, host_of(proxy.url), host, error) from None
            raise
        if response.status_code == 407 and proxy:
            response.close()
            raise _proxy_fault(proxy.variable, host_of(proxy.url), host, httpx.ProxyError("407"))
        return response

    def close(self) -> None:
        for transport in self._transports.values():
            transport.close()

    def _transport(self, proxy: str | None, is_secure: bool) -> httpx.HTTPTransport:
        if (proxy, is_secure) not in self._transports:
            is_secure_proxy = bool(proxy and proxy.startswith("https:"))
            files = tuple((name, os.environ.get(name, "")) for name in CERTIFICATE_VARIABLES)
            trust = _trust(files if is_secure or is_secure_proxy else ())
            through = (
                httpx.Proxy(proxy, ssl_context=trust if is_secure_proxy else None)
                if proxy
                else None
            )
            self._transports[proxy, is_secure] = httpx.HTTPTransport(verify=trust, proxy=through)
        return self._transports[proxy, is_secure]


@cache
def _trust(named: tuple[tuple[str, str], ...]) -> ssl.SSLContext:
    """The system's certificates, the public ones, and those that the variables name."""
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(certifi.where())
    for variable, value in named:
        for path in (Path(each).expanduser() for each in value.split(os.pathsep) if each):
            try:
                if path.is_dir() or variable == "SSL_CERT_DIR":
                    context.load_verify_locations(capath=path)
                else:
                    context.load_verify_locations(path)
            except OSError:
                raise Blocked(
                    f"{variable} names {path}, which is missing or holds no certificate in PEM "
                    "format. Correct it or unset it."
                ) from None
    return context


def _is_untrusted(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def _proxy_fault(variable: str, proxy: str, host: str, error: Exception) -> MatformerError:
    the_proxy = f"The proxy {proxy} ({variable})"
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
        return Blocked(f"{the_proxy} gives no connection to {host}. Correct or unset {variable}.")
    if isinstance(error, httpx.ProxyError):
        reply = str(error).lower()
        if reply.startswith("407") or "auth" in reply or "password" in reply:
            return Blocked(
                f"{the_proxy} wants a valid name and password. "
                f"Set {variable} to http://NAME:PASSWORD@{proxy}."
            )
        if reply.startswith("4") or "not allowed" in reply:
            return Blocked(f"{the_proxy} forbids {host}. Ask its administrator to allow that host.")
    return TransientError(f"{the_proxy} gave no answer from {host}. Check it, and run again.")
