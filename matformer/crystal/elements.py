"""Element symbols, without the cost of importing pymatgen."""

from ase.data import chemical_symbols

MAX_NUMBER = 118
SYMBOLS: tuple[str, ...] = tuple(chemical_symbols[: MAX_NUMBER + 1])  # index 0 is no element
NUMBERS: dict[str, int] = {symbol: number for number, symbol in enumerate(SYMBOLS) if number}
ISOTOPES = {"D": "deuterium", "T": "tritium"}  # which have symbols of their own, and are read as H
