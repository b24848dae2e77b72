"""The JARVIS downloads on figshare: which files they are, and what their records hold."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

JARVIS_CREDIT = "JARVIS-DFT (NIST; Choudhary et al. 2020), CC BY 4.0"
MP_CREDIT = "Materials Project (Jain et al. 2013), CC BY 4.0"


@dataclass(frozen=True)
class File:
    """A figshare file, which never changes under its id."""

    id: int
    name: str
    split: str | None = None  # set if the whole file is one side of a split
    md5: str | None = None


@dataclass(frozen=True)
class Dataset:
    name: str
    files: tuple[File, ...]
    id_key: str
    energy_scale: str
    credit: str
    labels: tuple[str, ...] = ()
    maybe_log10: tuple[str, ...] = ()  # moduli that are in GPa or in log10 of it
    # The paper's splits: each split column, with the label that its rows must have.
    splits: Mapping[str, str] = field(default_factory=dict)
    shares: tuple[int, int, int] = (8, 1, 1)  # train, validation, test


_JARVIS = Dataset(
    name="jarvis",
    files=(File(64391379, "jdft_3d-9-24-2025.json.zip"),),
    id_key="jid",
    energy_scale="jarvis-optb88vdw",
    credit=JARVIS_CREDIT,
    labels=(
        "formation_energy_peratom",
        "optb88vdw_total_energy",
        "optb88vdw_bandgap",
        "mbj_bandgap",
        "ehull",
        "bulk_modulus_kv",
        "shear_modulus_gv",
    ),
)
_JARVIS_2022 = replace(
    _JARVIS, name="jarvis-2022", files=(File(38521619, "jdft_3d-12-12-2022.json.zip"),)
)
_JARVIS_2021 = replace(
    _JARVIS,
    name="jarvis-2021",
    files=(File(29204826, "jdft_3d-8-18-2021.json.zip"),),
    splits={
        "split": "formation_energy_peratom",
        "split_mbj_bandgap": "mbj_bandgap",
        "split_ehull": "ehull",
        "split_bulk_modulus_kv": "bulk_modulus_kv",
        "split_shear_modulus_gv": "shear_modulus_gv",
    },
)
_MP_2018 = Dataset(
    name="mp-2018",
    files=(File(26724977, "megnet.json.zip"),),
    id_key="id",
    energy_scale="mp-2018",
    credit=MP_CREDIT,
    labels=("e_form", "gap pbe", "e_hull", "bulk modulus", "shear modulus"),
    maybe_log10=("bulk modulus", "shear modulus"),
    splits={"split": "e_form"},
    shares=(60_000, 5_000, 4_239),
)


def _mp_modulus(kind: str, *file_ids: int) -> Dataset:
    sides = zip(file_ids, ("train", "val", "test"), strict=True)
    return replace(
        _MP_2018,
        name=f"mp-2018-{kind}-modulus",
        files=tuple(File(number, f"{kind}_megnet_{side}.pkl", side) for number, side in sides),
        labels=(f"{kind} modulus",),
        maybe_log10=(f"{kind} modulus",),
        splits={},
    )


def _alexandria(name: str, file: File) -> Dataset:
    return Dataset(name, (file,), "id", "alexandria-pbe", "Alexandria, as distributed by JARVIS")


_ALL = (
    _JARVIS,
    _JARVIS_2021,
    _JARVIS_2022,
    _MP_2018,
    _mp_modulus("bulk", 40258705, 40258675, 40258666),
    _mp_modulus("shear", 40258681, 40258684, 40258678),
    _alexandria(
        "alex_pbe_hull",
        File(49622718, "alexandria_convex_hull_pbe_2023.12.29_jarvis_tools.json.zip"),
    ),
    _alexandria(
        "alex_pbe_3d_all", File(49622946, "alexandria_pbe_3d_2024.10.1_jarvis_tools.json.zip")
    ),
    Dataset(
        name="oqmd_3d_no_cfid",
        files=(File(26790182, "all_oqmd.json.zip"),),
        id_key="_oqmd_entry_id",
        energy_scale="oqmd",
        credit="OQMD, as distributed by JARVIS",
        labels=("_oqmd_delta_e", "_oqmd_band_gap", "_oqmd_stability"),
    ),
)

# By our names, then by those of jarvis-tools.
DATASETS: dict[str, Dataset] = {dataset.name: dataset for dataset in _ALL} | {
    "dft_3d": _JARVIS,
    "dft_3d_2021": _JARVIS_2021,
    "dft_3d_2022": _JARVIS_2022,
    "megnet": _MP_2018,
}
