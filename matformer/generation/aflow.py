"""The structure types of the AFLOW encyclopedia (Mehl et al. 2017), as pymatgen ships them."""

import gzip
import json
from collections.abc import Iterator
from importlib.resources import files

from matformer.crystal.crystals import Crystal, crystal_from_symbols


def aflow_crystals() -> Iterator[tuple[str, Crystal]]:
    """The ordered ones, each under its AFLOW label."""
    path = files("pymatgen.analysis.prototypes") / "aflow_prototypes.json.gz"
    for entry in json.loads(gzip.decompress(path.read_bytes())):
        lattice, sites = entry["snl"]["lattice"]["matrix"], entry["snl"]["sites"]
        if all(len(site["species"]) == 1 and site["species"][0]["occu"] == 1 for site in sites):
            symbols = [site["species"][0]["element"] for site in sites]
            coords = [site["abc"] for site in sites]
            yield entry["tags"]["aflow"], crystal_from_symbols(lattice, symbols, coords)
