"""The live Materials Project as a source."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from matformer.properties import MP_GGA
from storage.disk.batch import Batch
from storage.readers.assemble import Record, assemble
from storage.remote.datasets import MP_CREDIT
from storage.remote.mp_client import (
    SUMMARY,
    THERMO,
    Document,
    database_version,
    find_endpoint,
    find_key,
)
from storage.remote.mp_pages import Pages, changed_midway
from storage.remote.retries import with_retries
from storage.remote.service_documents import label, record
from storage.remote.source import Progress, filling

ENERGIES = ("formation_energy_per_atom", "energy_above_hull")
LABELS = (*ENERGIES, "band_gap")
# The summary's energies mix GGA and r2SCAN system by system, and make no consistent hull.
MIXED = {f"mixed_{name}": name for name in ENERGIES}
MODULI = ("bulk_modulus", "shear_modulus")
MAX_MODULUS = 800.0  # GPa; anything stiffer is a failed calculation
FIELDS = ["material_id", "structure", *LABELS, *MODULI, "builder_meta"]
TYPES = dict.fromkeys((*LABELS, *MODULI, *MIXED), pa.float64()) | {"license": pa.string()}

logger = logging.getLogger(__name__)


class MaterialsProject:
    name = "mp"
    energy_scale = MP_GGA
    credit = MP_CREDIT

    def __init__(self, api_key: str | None = None) -> None:
        self._endpoint = find_endpoint()
        self._api_key = api_key
        self._reported: str | None = None

    def version(self) -> str:
        find_key(self._api_key)  # a missing key is reported before any wait for the network
        self._reported = self._current_version()
        return self._reported

    def batches(self, cache: Path, progress: Progress | None = None) -> Iterator[Batch]:
        """The rows of the version that `version` last gave, or a `TransientError`."""
        version = self._reported or self.version()
        self._reported = None
        pages = Pages(cache, self._endpoint, version, FIELDS, SUMMARY)
        thermo = Pages(cache, self._endpoint, version, ["material_id", *ENERGIES], THERMO)
        with filling(cache):
            pages.download(find_key(self._api_key), progress)
            thermo.download(find_key(self._api_key), None)
            if self._current_version() != version:
                pages.discard()
                thermo.discard()
                raise changed_midway()
        # Of an id's several rows, the lowest comes last, and counts.
        rows = [each for each in thermo.documents() if label(each.get(ENERGIES[0])) is not None]
        rows.sort(key=lambda each: -each[ENERGIES[0]])
        energies = {_usual_id(each["material_id"]): each for each in rows}
        yield from assemble((_record(each, energies) for each in pages.documents()), types=TYPES)

    def _current_version(self) -> str:
        version = with_retries(partial(database_version, self._endpoint))
        if version is None:
            logger.warning("The Materials Project withholds its version; today's date stands in.")
        return version or f"unknown-{datetime.now(UTC):%Y.%m.%d}"


def _record(document: Document, energies: dict[str, Document]) -> Record:
    """A material that was calculated only with r2SCAN has no energy but the mixed ones."""
    id = _usual_id(document["material_id"])
    columns: dict[str, Any] = {name: label(energies.get(id, {}).get(name)) for name in ENERGIES}
    columns |= {name: label(document.get(field)) for name, field in MIXED.items()}
    columns["band_gap"] = label(document.get("band_gap"))
    for name in MODULI:
        modulus = label(_member(document.get(name), "vrh"))
        columns[name] = modulus if modulus and 0 < modulus <= MAX_MODULUS else None
    licence = _member(document.get("builder_meta"), "license")
    columns["license"] = licence if isinstance(licence, str) else None
    return record(id, document.get("structure"), columns)


def _member(value: Any, key: str) -> Any:
    return value.get(key) if isinstance(value, dict) else None


def _usual_id(stored: str) -> str:
    """The spelling of papers and older releases: the server's mp-aaaaaaft is mp-149."""
    from emmet.core.mpid import AlphaID

    try:
        # Through the number, since `string` alone keeps the padding of newer ids.
        return AlphaID(int(AlphaID(stored)), prefix="mp").string if stored[:3] == "mp-" else stored
    except ValueError:
        return stored
