"""SSSP 1.1 efficiency (Prandini et al. 2018), the potentials that `make espresso` installs."""

from typing import NamedTuple

from matformer.crystal.elements import SYMBOLS


class Cutoffs(NamedTuple):
    wavefunctions: float  # Ry
    density: float


# The wavefunctions' cutoff in Ry. The density's is eight times that, but for those of `_DUALS`.
_CUTOFFS = {
    30: "Al Ba Br Ca Cs Mg P Rb Re Se Si Sr Tc Te W Zr",
    35: "As B I Mo Pt Rh Ru S Ti V Y",
    40: "Be Ce Cl Cr Dy Er Eu Gd Ge Ho La Li Na Nb Nd Os Pb Pm Pr Sb Sc Sm Tb Tm Yb Zn",
    45: "Au Bi C Co F Kr Lu Ni Pd Ta",
    50: "Ag He Hf Hg In Ne O Tl",
    55: "Cu Ir",
    60: "Ar Cd H K N Sn Xe",
    65: "Mn",
    70: "Ga",
    75: "Po",
    90: "Fe",
    120: "Rn",
}
_DUALS = {4: "Ag Ar Au He Hf Hg Kr Mo Ne Pd Rb Rh Ru Sc Tc Xe", 12: "Fe Mn"}
_CUTOFF_OF, _DUAL_OF = (
    {symbol: value for value, symbols in table.items() for symbol in symbols.split()}
    for table in (_CUTOFFS, _DUALS)
)
# Each element, its valence electrons, and the start of its file's MD5 sum.
_FILES = """
H:1:f52b6d4d He:2:e7160162 Li:3:e912e257 Be:4:5ecff144 B:3:cc6de296 C:4:5d2aebdf N:5:16739722
O:6:0234752a F:7:4c38b6a3 Ne:8:9b5acc4c Na:9:44600605 Mg:2:24ecedc7 Al:3:cfc449ca Si:4:0b0bb120
P:5:8b930f41 S:6:88d86576 Cl:7:fc6f6913 Ar:8:46d28409 K:9:7d588100 Ca:10:403a4c14 Sc:11:e21af802
Ti:12:88a00a67 V:13:22b79981 Cr:14:0d52af63 Mn:15:82ef2b46 Fe:16:e8661842 Co:17:5f91765d
Ni:18:1ee80287 Cu:19:6e991ff9 Zn:20:df622313 Ga:13:a27b4342 Ge:14:9c9eaa91 As:5:767315de
Se:6:1b3568f3 Br:7:d3ffb7b2 Kr:8:f2280ecf Rb:9:55a5172d Sr:10:6b418c05 Y:11:2cf71db9 Zr:12:5db81b1e
Nb:13:411d72ad Mo:14:1b5d28e0 Tc:15:1c2b1e6c Ru:16:be037bb8 Rh:17:ba07c695 Pd:18:eb77f42b
Ag:19:94f47bd0 Cd:12:558e9f35 In:13:25e7c42c Sn:14:4cf58ce3 Sb:15:9bc50dfb Te:6:c319670d
I:7:d4ef18d9 Xe:18:f6ea899d Cs:9:3476d69c Ba:10:c432291d La:11:436541e9 Ce:12:f2b950f6
Pr:13:b5e1e58e Nd:14:1d1e9494 Pm:15:4b6c6c60 Sm:16:886f7096 Eu:17:acec5fd9 Gd:18:3e8e0d20
Tb:19:f7bf3d58 Dy:20:733414aa Ho:21:3d93cae5 Er:22:5952a841 Tm:23:e502ddec Yb:24:43b6465a
Lu:25:9ceca61e Hf:12:417ed157 Ta:13:f8bbe944 W:14:9c083fa3 Re:15:85f99341 Os:16:a3fb40a0
Ir:15:8836f839 Pt:16:f09d6de1 Au:19:d1400782 Hg:20:dd5a8773 Tl:13:b76cf1f7 Pb:14:9d431e63
Bi:15:cceb9f28 Po:16:3f8a5a8b Rn:18:03f6b960
"""
_ROWS = [each.split(":") for each in _FILES.split()]
_VALENCES = {symbol: float(valence) for symbol, valence, _ in _ROWS}
_SUMS = {start for _, _, start in _ROWS}


def usual_cutoffs(number: int) -> Cutoffs:
    cutoff = _CUTOFF_OF.get(SYMBOLS[number], 60)
    return Cutoffs(cutoff, cutoff * _DUAL_OF.get(SYMBOLS[number], 8))


def usual_valence(number: int) -> float:
    """The valence electrons of an element; a generous number for one that the set lacks."""
    return _VALENCES.get(SYMBOLS[number], 24)


def is_usual(md5: str) -> bool:
    """Whether a file with this MD5 sum belongs to the set."""
    return md5[:8] in _SUMS
