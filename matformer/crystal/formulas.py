"""Formulas and chemical systems, as the Materials Project writes them."""

from collections.abc import Iterable

import numpy as np
import polars as pl
import pyarrow as pa

from matformer.crystal.compositions import compositions_of
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import SYMBOLS

# By rising Pauling electronegativity, then by symbol.
_FORMULA_ORDER = """
Fr Cs K Rb Ba Ra Na Sr Li Ca Ac La Tb Yb Ce Pm Pr Nd Sm Eu Gd Dy Y Ho Er Tm Lu Pu Am Bk Cf Cm Es Fm
Hf Lr Md No Th Mg Zr Np Sc U Pa Ta Ti Mn Be Nb Al Tl V Zn Cr Cd In Ga Fe Co Cu Re Si Tc Ni Ag Sn Hg
Po Ge Bi B Sb Te Mo As P At H Ir Os Pd Rn Ru Pt Rh Pb W Au C Se S Xe I Br Kr N Cl O F Ar Bh Cn Db Ds
Fl He Hs Lv Mc Mt Ne Nh Og Rf Rg Sg Ts
""".split()  # noqa: SIM905
_PLACES = np.array([0] + [_FORMULA_ORDER.index(symbol) for symbol in SYMBOLS[1:]])
_LETTERS = np.argsort(np.argsort(SYMBOLS))


def in_formula_order(numbers: Iterable[int]) -> list[int]:
    return sorted(numbers, key=lambda number: _PLACES[number])


def _describe(crystals: Crystals) -> pl.DataFrame:
    reduced = compositions_of(crystals)
    owner = np.repeat(np.arange(len(crystals)), np.diff(reduced.offsets))
    in_formula = np.argsort(owner * len(SYMBOLS) + _PLACES[reduced.elements], kind="stable")
    by_letter = np.argsort(owner * len(SYMBOLS) + _LETTERS[reduced.elements], kind="stable")
    symbols = pl.Series(SYMBOLS)
    terms = pl.DataFrame(
        {
            "owner": owner,
            "term": symbols.gather(reduced.elements[in_formula]),
            "count": reduced.counts[in_formula],
            "elements": symbols.gather(reduced.elements[by_letter]),
        }
    )
    count = pl.when(pl.col("count") > 1).then(pl.col("count").cast(pl.String)).otherwise(pl.lit(""))
    return (
        terms.with_columns(formula=pl.col("term") + count)
        .group_by("owner", maintain_order=True)
        .agg("formula", "elements")
        .select(
            pl.col("formula").list.join(""), "elements", chemsys=pl.col("elements").list.join("-")
        )
    )


def formulas(crystals: Crystals) -> pl.Series:
    """Reduced, by rising electronegativity and without brackets: `LiFePO4`, `CaH2O2`."""
    return _describe(crystals)["formula"]


def composition_columns(crystals: Crystals) -> dict[str, pa.ChunkedArray]:
    """`formula`, `elements` (a list, alphabetical) and `chemsys` (`Fe-Li-O-P`)."""
    table = _describe(crystals).to_arrow()
    return dict(zip(table.column_names, table.columns, strict=True))
