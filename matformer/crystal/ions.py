"""The working ion of a battery."""

from matformer.crystal.elements import NUMBERS
from matformer.crystal.oxidation import valences
from matformer.errors import MatformerError

_USUAL = {"H": 1, "Fe": 2, "Cu": 1}  # in a cell, where a crystal's commonest state is another


def ion_charge(symbol: str) -> int:
    """Refuses what is no cation."""
    if symbol not in NUMBERS:
        raise MatformerError(f"The working ion '{symbol}' is not an element. Give one such as Li.")
    charge = _USUAL.get(symbol, valences().states[NUMBERS[symbol], 0])
    if charge <= 0:
        raise MatformerError(f"{symbol} makes no cation. Give a working ion such as Li, Na or Mg.")
    return int(charge)
