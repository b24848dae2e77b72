"""The potentials behind the scale `mp-gga`.

They are listed here because the snapshot is fixed, while pymatgen's input set follows the database.
"""

import bz2
import json
from functools import cache

FAMILY = "PAW_PBE"
_NAMES = """
Ac Ag Al Ar As Au B Ba_sv Be_sv Bi Br C Ca_sv Cd Ce Cl Co Cr_pv Cs_sv Cu_pv Dy_3 Er_3 Eu F Fe_pv
Ga_d Gd Ge_d H He Hf_pv Hg Ho_3 I In_d Ir K_sv Kr La Li_sv Lu_3 Mg_pv Mn_pv Mo_pv N Na_pv Nb_pv Nd_3
Ne Ni_pv Np O Os_pv P Pa Pb_d Pd Pm_3 Pr_3 Pt Pu Rb_sv Re_pv Rh_pv Ru_pv S Sb Sc_sv Se Si Sm_3 Sn_d
Sr_sv Ta_pv Tb_3 Tc_pv Te Th Ti_pv Tl_d Tm_3 U V_pv W_pv Xe Y_sv Yb_2 Zn Zr_sv
"""
POTENTIALS = {name.partition("_")[0]: name for name in _NAMES.split()}
# What the Materials Project has moved to since the snapshot.
REPLACED = {"Yb": "Yb_3"}


def todays_potential(element: str) -> str | None:
    """The one that has taken the place of the snapshot's, in pymatgen or in the database."""
    from pymatgen.io.vasp.sets import MPRelaxSet

    installed = MPRelaxSet.CONFIG["POTCAR"].get(element)
    return installed if installed != POTENTIALS.get(element) else REPLACED.get(element)


def is_of_first_release(title: str) -> bool:
    """For a title such as `PAW_PBE Li_sv 23Jan2001`. The scale has the release before PBE.52."""
    return title.replace(" ", "") in _first_release()


@cache
def _first_release() -> frozenset[str]:
    from pymatgen.io.vasp.inputs import POTCAR_STATS_PATH

    with bz2.open(POTCAR_STATS_PATH) as known:
        return frozenset(json.load(known)["PBE"])
