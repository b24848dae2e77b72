"""Every download, behind real proxies and a company's certificate."""

import hashlib
import os
from types import SimpleNamespace
from unittest import mock

import httpx
import pytest

from flows.runtime.session import require_usable_network
from matformer.errors import MatformerError
from matformer.relaxation.published_weights import PUBLISHED, WeightsFile, weights_at_hand
from storage.jobs.proxies import keep_loopback_direct, proxy_for
from storage.remote import TransientError
from storage.remote.network import CERTIFICATE_VARIABLES
from storage.remote.weights import obtain_weights
from tests.own_samples import as_jarvis_rows, as_mp_rows
from tests.processes import free_port
from tests.storage.remote.fetching import fetch
from tests.storage.remote.proxies import HOST, proxy_to, use_tls
from tests.storage.remote.stand_ins import (
    API_KEY,
    JarvisStandIn,
    MaterialsProjectStandIn,
    Reply,
    StandIn,
)

WEIGHTS = b"some weights"
RANGES = "localhost,10.0.0.0/8,fd00::/8,.example.test"


class WeightsStandIn(StandIn):
    def answer(self, request):
        return Reply(200, WEIGHTS)


@pytest.fixture(autouse=True)
def environment():
    with mock.patch.dict(os.environ):
        for name in list(os.environ):
            if name.lower().endswith("_proxy") or name in CERTIFICATE_VARIABLES:
                del os.environ[name]
        yield


@pytest.fixture(params=["jarvis", "mp", "weights"])
def source(request, rows, tmp_path, monkeypatch):
    """A stand-in that has not started, and a function that downloads from it at an address."""
    name = request.param
    stand_in = {
        "jarvis": lambda: JarvisStandIn(as_jarvis_rows(rows[:3])),
        "mp": lambda: MaterialsProjectStandIn(as_mp_rows(rows[:3])),
        "weights": WeightsStandIn,
    }[name]()
    monkeypatch.setitem(PUBLISHED, "own", WeightsFile("", "w", hashlib.sha256(WEIGHTS).hexdigest()))

    def download(url):
        os.environ.update(
            MP_API_KEY=API_KEY,
            MP_API_ENDPOINT=url,
            MATFORMER_JARVIS_MIRROR=f"{url}files/",
            MATFORMER_WEIGHTS_MIRROR=url,
            MATFORMER_RETRY_SECONDS="0.01",
            XDG_CACHE_HOME=str(tmp_path),
        )
        if name != "weights":
            return len(fetch(name, tmp_path / "cache")) == 3
        obtain_weights("own")
        return weights_at_hand("own") == WEIGHTS

    return SimpleNamespace(stand_in=stand_in, port=stand_in._server.server_port, download=download)


def refusal(source, url):
    with pytest.raises(MatformerError) as caught:
        source.download(url)
    assert not isinstance(caught.value, TransientError)  # or the user would wait for minutes
    assert "\n" not in str(caught.value) and "secret" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("variable", "start", "certificates"),
    [
        ("https_proxy", "http://", "REQUESTS_CA_BUNDLE"),
        ("HTTPS_PROXY", "", "SSL_CERT_FILE"),
        ("all_proxy", "socks5://", "CURL_CA_BUNDLE"),
        ("ALL_PROXY", "socks://", "REQUESTS_CA_BUNDLE"),
    ],
)
def test_a_download_goes_through_the_proxy(source, tmp_path, variable, start, certificates):
    os.environ[certificates] = str(use_tls(source.stand_in, tmp_path))
    with source.stand_in, proxy_to(source.port) as proxy:
        os.environ.update({variable: start + proxy.address, "no_proxy": RANGES})
        assert source.download(f"https://{HOST}/")
    assert proxy.seen and all(HOST.encode() in asked for asked in proxy.seen)


def test_a_mirror_on_this_machine_needs_no_proxy(source):
    os.environ.update(http_proxy=f"http://127.0.0.1:{free_port()}", all_proxy="socks4://127.0.0.1")
    with source.stand_in:
        assert source.download(source.stand_in.url)


def test_a_certificate_that_is_not_trusted_is_named(source, tmp_path):
    use_tls(source.stand_in, tmp_path)
    with source.stand_in, proxy_to(source.port) as proxy:
        os.environ["https_proxy"] = proxy.address
        assert f"certificate of {HOST} is not trusted" in refusal(source, f"https://{HOST}/")
        os.environ["REQUESTS_CA_BUNDLE"] = str(tmp_path / "gone.pem")
        assert "REQUESTS_CA_BUNDLE names" in refusal(source, f"https://{HOST}/")
    assert not source.stand_in.requests


def test_a_proxy_that_fails_is_named(source):
    with source.stand_in:
        for scheme, status, told in [
            ("https", 407, "wants a valid name and password"),
            ("http", 407, "wants a valid name and password"),
            ("https", 403, f"forbids {HOST}"),
        ]:
            with proxy_to(source.port, status) as proxy:
                os.environ.update(all_proxy=f"http://me:secret@{proxy.address}")
                assert told in refusal(source, f"{scheme}://{HOST}/")
        for scheme, told in [
            ("http", "gives no connection"),
            ("socks4", "all_proxy is not a proxy address"),
        ]:
            os.environ.update(all_proxy=f"{scheme}://me:secret@127.0.0.1:{free_port()}")
            assert told in refusal(source, f"https://{HOST}/")


def test_no_proxy_exempts_names_and_ranges():
    os.environ.update(https_proxy="127.0.0.1:1", no_proxy=RANGES)
    for host in ("a.example.test", "10.1.2.3:8", "[fd00::1]", "[::1]", "127.0.0.2"):
        assert proxy_for(f"https://{host}/") is None
    assert proxy_for(f"https://{HOST}/").url == "http://127.0.0.1:1"
    assert proxy_for(f"http://{HOST}/") is None


@pytest.mark.parametrize("exempt", ["", "*", RANGES, "[::1] a.test"])
@pytest.mark.parametrize("start", ["http_proxy=http", "ALL_PROXY=socks", "all_proxy=socks5"])
def test_a_client_like_prefects_reaches_this_machine_directly(start, exempt):
    variable, scheme = start.split("=")
    with WeightsStandIn() as server, proxy_to(server._server.server_port) as proxy:
        os.environ.update({variable: f"{scheme}://{proxy.address}", "NO_PROXY": exempt})
        keep_loopback_direct()
        assert httpx.get(server.url).content == WEIGHTS and not proxy.seen
        assert (proxy_for(f"http://{HOST}/") is None) == (exempt == "*")


@pytest.mark.parametrize(
    ("variable", "value"), [("all_proxy", "socks4://127.0.0.1:1"), ("SSL_CERT_FILE", "/no/file")]
)
def test_a_setting_that_prefect_cannot_use_is_named(variable, value):
    os.environ[variable] = value
    with pytest.raises(MatformerError, match=variable):
        require_usable_network()
