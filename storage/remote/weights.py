"""Downloading a force field's weights from its makers, once."""

import logging
import os

from matformer.errors import MatformerError
from matformer.files import write_whole
from matformer.relaxation.published_weights import PUBLISHED, weights_at_hand
from storage.remote.retries import checked_url, host_of

log = logging.getLogger(__name__)

MIRROR_VARIABLE = "MATFORMER_WEIGHTS_MIRROR"  # an address in place of the makers', or `none`
TIMEOUT = 10.0  # seconds; a machine without a network should soon go on without them


class NoWeights(MatformerError):
    """They are not here, and cannot be fetched now."""


def obtain_weights(force_field: str) -> None:
    """Afterwards they are at hand. Force fields that bring their own need nothing."""
    if force_field not in PUBLISHED or weights_at_hand(force_field):
        return
    file = PUBLISHED[force_field]
    if why_not := _download(force_field):
        raise NoWeights(f"{force_field} has no weights here, and {why_not}. {file.by_hand}")


def _download(force_field: str) -> str | None:
    import httpx

    from storage.remote.network import open_client

    file, mirror = PUBLISHED[force_field], os.environ.get(MIRROR_VARIABLE)
    if mirror == "none":
        return f"{MIRROR_VARIABLE} forbids a download"
    url = (checked_url(mirror, MIRROR_VARIABLE) if mirror else file.home) + file.name
    try:
        with open_client(TIMEOUT) as client:
            response = client.get(url)
    except MatformerError as error:  # of a proxy or a certificate
        return f"they cannot be downloaded. {str(error).removesuffix('.')}"
    except httpx.HTTPError as error:
        return f"{host_of(url)} cannot be reached ({type(error).__name__})"
    if response.status_code != 200:
        return f"{host_of(url)} refused them (HTTP {response.status_code})"
    if not file.matches(response.content):
        return f"{host_of(url)} sent a file with another hash"
    try:
        with write_whole(file.cached) as partial:
            partial.write_bytes(response.content)
    except OSError as error:
        return f"{file.cached.parent} cannot be written ({error.strerror})"
    log.info("Downloaded the weights of %s to %s.", force_field, file.cached)
    return None
