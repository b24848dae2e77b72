"""A calculation leaves its crystal in several files. One is read, and the others passed over."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from matformer.errors import CrystalError
from storage.readers.calculations.codes import calculation_format
from storage.readers.inputs import plain_name_of
from storage.readers.text import decode

_VASP_FILES = ("contcar", "vasprun.xml", "outcar", "poscar")  # the one to read first
_VASP = re.compile(r"(contcar|vasprun\.xml|outcar|poscar)(?:\.relax(\d{1,3})|\.(orig))?")
_CASTEP_FILES = ("-out.cell", ".geom", ".castep", ".cell")
_CASTEP = re.compile(r"(.+?)(-out\.cell|\.geom|\.castep|\.cell)")
_AIMS_RANKS = {"geometry.in.next_step": 1, "geometry.in": 2}  # after the output
_ANY_CODE = re.compile(r"(.+)\.(?:in|out|pwi|pwo)")
_STEPS = ("vc-relax", "vcrelax", "relax", "scf", "nscf", "bands")  # of Quantum ESPRESSO
_STEP = re.compile(rf"(?:^|[._-])({'|'.join(_STEPS)})$")
_SMALLEST = 48  # bytes; a smaller file is empty, even if it is compressed


class Role(NamedTuple):
    path: str
    calculation: tuple[str, ...]  # its folder, code and name
    rank: tuple[int, ...]  # the lowest is read


def role_of(path: str, head: Callable[[], bytes]) -> Role | None:
    """`path` has `/` between its parts. `head` is called only if the name does not tell."""
    folder, name = path.rpartition("/")[0], plain_name_of(path)
    if vasp := _VASP.fullmatch(name):
        # Of the copies that custodian leaves, the latest.
        age = 1 if vasp[3] else -int(vasp[2] or 1000)
        return Role(path, (folder, "vasp"), (_VASP_FILES.index(vasp[1]), age))
    if name.endswith(_CASTEP_FILES) and (castep := _CASTEP.fullmatch(name)):
        return Role(path, (folder, "castep", castep[1]), (_CASTEP_FILES.index(castep[2]),))
    if name in _AIMS_RANKS:
        return Role(path, (folder, "aims"), (_AIMS_RANKS[name],))
    if not (named := _ANY_CODE.fullmatch(name)):
        return None
    kind = None
    with suppress(CrystalError):  # reading the file reports it
        kind = calculation_format(decode(head()))
    if kind == "aims-out":
        return Role(path, (folder, "aims"), (0,))
    if kind not in ("espresso-in", "espresso-out"):
        return None
    step = _STEP.search(named[1])
    rank = (kind == "espresso-in", _STEPS.index(step[1]) if step else len(_STEPS))
    return Role(path, (folder, "espresso", _STEP.sub("", named[1])), rank)


def superseded(roles: Iterable[Role], size_of: Callable[[str], int]) -> set[str]:
    """The files that another of their calculation stands for. An empty one stands for none."""
    calculations: dict[tuple[str, ...], list[Role]] = {}
    for role in roles:
        calculations.setdefault(role.calculation, []).append(role)
    passed = set()
    for files in calculations.values():
        if len(files) > 1:
            files.sort(key=lambda role: (role.rank, role.path))
            best = next((role for role in files if size_of(role.path) >= _SMALLEST), files[-1])
            for role in files[files.index(best) + 1 :]:
                # Two outputs of FHI-aims under different names may be of different crystals.
                if role.rank > best.rank or plain_name_of(role.path) == plain_name_of(best.path):
                    passed.add(role.path)
    return passed
