"""The choices that options offer. The command's help reads them, so nothing heavy is imported."""

from typing import Literal

PresetName = Literal["default", "compact", "paper"]
GraphKind = Literal["radius", "t-fully"]
Task = Literal["auto", "regression", "classification"]

DEFAULT_MAX_ATOMS = 40  # in the primitive cell of a generated candidate
AUTO = "auto"  # the best force field whose weights can be had
OFFLINE_FORCE_FIELD = "sevennet-0"  # its package has its weights
MAX_SUPERCELL_ATOMS = 200  # of an ordering, unless the cell as given has more
DEFAULT_TIME_LIMIT = 60.0  # minutes of DFT for one cell
