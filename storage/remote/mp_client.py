"""Single requests to the Materials Project, with every fault turned into one line.

No message here quotes a server's reply or a library's error, since either could hold the key.
"""

import os
import re
from functools import cached_property
from typing import Any, NamedTuple

from matformer.errors import MatformerError
from storage.remote.mp_slices import Axis, Filters
from storage.remote.retries import (
    TIMEOUT,
    TransientError,
    checked_url,
    host_of,
    raise_if_busy,
    unreachable,
)

ENDPOINT_VARIABLE = "MP_API_ENDPOINT"
DEFAULT_ENDPOINT = "https://api.materialsproject.org/"
KEY_ADVICE = "Set MP_API_KEY to the key shown at https://materialsproject.org/api."
SORTED = {"_sort_fields": "material_id"}  # the server has no order of its own
QUERY = {
    "deprecated": False,  # with no filter at all, mp-api downloads from S3 instead
    "batch_id_not_eq": "gnome_r2scan_statics",  # GNoME is for non-commercial use only
    **SORTED,
}

Document = dict[str, Any]


class Collection(NamedTuple):
    name: str
    rows: str  # what they are, for messages
    query: Filters
    axes: tuple[Axis, ...]  # along which to narrow the query
    depth: int  # the most rows of one narrow query


_N_ELEMENTS = Axis("nelements", 0, 15)
SUMMARY = Collection(
    "page",
    "materials",
    QUERY,
    (Axis("nsites", 0, 1023), _N_ELEMENTS, Axis("density", 0.0, 32.0)),
    4000,
)
# This route refuses to sort, so a query is narrowed until it fits one page. The first bounds leave
# out the rows with no energy, which would fall into no part.
_FORMATION = Axis("formation_energy_per_atom", -16.0, 16.0)
THERMO = Collection(
    "thermo",
    "GGA and GGA+U energies",
    {"thermo_types": "GGA_GGA+U", **_FORMATION.filters},
    (_FORMATION, _N_ELEMENTS, Axis("energy_per_atom", -32.0, 32.0)),
    1000,
)


def find_endpoint() -> str:
    return checked_url(os.environ.get(ENDPOINT_VARIABLE) or DEFAULT_ENDPOINT, ENDPOINT_VARIABLE)


def find_key(given: str | None) -> str:
    """The key, from the places where mp-api looks for it."""
    key = given or os.environ.get("MP_API_KEY")
    if not key:
        from pymatgen.core import SETTINGS

        key = SETTINGS.get("PMG_MAPI_KEY")
    if not key:
        raise MatformerError(f"The Materials Project needs an API key. {KEY_ADVICE}")
    key = str(key).strip()
    if not re.fullmatch(r"[!-~]{32}", key):
        raise MatformerError(f"A Materials Project API key has 32 plain characters. {KEY_ADVICE}")
    return key


def database_version(endpoint: str) -> str | None:
    """The version in service, or None if the server withholds it.

    mp-api's own request for it takes seconds to import, has no timeout and is made once a process.
    """
    import httpx

    from storage.remote.network import open_client

    try:
        with open_client(TIMEOUT) as client:
            response = client.get(endpoint + "heartbeat")
    except httpx.HTTPError as error:
        raise unreachable(endpoint, error) from None
    if response.status_code == 403:
        return None
    _check_status(endpoint, response.status_code, response.headers)
    try:
        return str(response.json()["db_version"] or "") or None
    except (ValueError, KeyError, TypeError):
        raise _garbled(endpoint) from None


class SummaryClient:
    """mp-api's client for the summary or the thermo collection, asked for one page at a time."""

    def __init__(
        self, endpoint: str, key: str, version: str, collection: Collection = SUMMARY
    ) -> None:
        from mp_api.client.routes.materials.summary import SummaryRester
        from mp_api.client.routes.materials.thermo import ThermoRester

        from storage.remote.mp_adapter import OwnAdapter

        base: Any = ThermoRester if collection.name == THERMO.name else SummaryRester

        class Rester(base):
            # mp-api rebuilds the document's schema for each field of each request.
            available_fields = cached_property(base.available_fields.fget)

            @staticmethod
            def _get_heartbeat_info(endpoint: str) -> tuple[str, list[str]]:
                return version, []

        self._endpoint, self._query = endpoint, collection.query
        self._rester = Rester(
            api_key=key,
            endpoint=endpoint,
            use_document_model=False,
            mute_progress_bars=True,
            timeout=TIMEOUT,
        )
        # mp-api's retries are over within a second and hide the status, so ours replace them.
        self._rester.session.trust_env = False
        self._rester.session.mount(endpoint, OwnAdapter())
        self._rester.session.hooks["response"].append(
            lambda response, **_: _check_status(endpoint, response.status_code, response.headers)
        )

    def close(self) -> None:
        self._rester.session.close()

    def rows(
        self, skip: int, limit: int, fields: list[str], filters: Filters | None = None
    ) -> tuple[list[Document], int]:
        """Up to `limit` documents after the first `skip`, and the server's count of them all."""
        from mp_api.client import MPRestError

        try:
            # `search` is a thin layer over this call, but takes no offset and drops the count.
            reply = self._rester._query_resource(
                {**self._query, **(filters or {}), "_skip": skip, "_limit": limit},
                fields=fields,
                num_chunks=1,
                chunk_size=limit,
            )
            documents, total = reply["data"], int(reply["meta"]["total_doc"])
            if not all(isinstance(document["material_id"], str) for document in documents):
                raise _garbled(self._endpoint)
        except MPRestError as error:
            raise unreachable(self._endpoint, _cause(error)) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise _garbled(self._endpoint) from None
        return documents, total


def _cause(error: Exception) -> Exception:
    return error.__context__ if isinstance(error.__context__, Exception) else error


def _garbled(endpoint: str) -> TransientError:
    return TransientError(
        f"{host_of(endpoint)} did not answer as the Materials Project does. "
        f"Check any proxy and {ENDPOINT_VARIABLE}, or run again later."
    )


def _check_status(endpoint: str, status: int, headers: Any) -> None:
    raise_if_busy(endpoint, status, headers)
    if status == 403:
        raise MatformerError(
            "The Materials Project denied access (HTTP 403). It may have blocked this machine's "
            "address, as after too many requests, or the key may be wrong. If your key works from "
            "elsewhere, ask its support to lift the block. The source mp-gga needs no key."
        )
    if status == 401:
        raise MatformerError(
            f"The Materials Project refused the API key (HTTP {status}). {KEY_ADVICE}"
        )
    # Redirects end here too: following one would hand the key to another host.
    if status != 200:
        raise MatformerError(
            f"{host_of(endpoint)} refused the query (HTTP {status}). "
            f"Check {ENDPOINT_VARIABLE}, or upgrade mp-api."
        )
