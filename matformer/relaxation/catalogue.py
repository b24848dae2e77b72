"""The force fields that can be named: Nequix, SevenNet, CHGNet, and those that packages offer."""

from __future__ import annotations

import contextlib
import io
from importlib.metadata import EntryPoint, PackageNotFoundError, entry_points, version
from typing import TYPE_CHECKING, Any

from matformer.errors import MatformerError
from matformer.relaxation.published_weights import PUBLISHED, weights_at_hand

if TYPE_CHECKING:
    from matformer.relaxation.force_field import ForceField

ENTRY_POINTS = "matformer.force_fields"
CHGNET = "chgnet"
SEVENNETS = {"sevennet-0": "7net-0", "sevennet-l3i5": "7net-l3i5"}  # with their makers' names
METHOD_VERSION = 1  # of the way that cells are relaxed; results are stored under it


def force_field_version(name: str) -> str:
    """Changes when the force field's answers may. Refuses one that is unknown or not installed."""
    if name in PUBLISHED:
        return f"{name}-{PUBLISHED[name].sha256[:12]}-{METHOD_VERSION}"
    if name in (*SEVENNETS, CHGNET):
        package = CHGNET if name == CHGNET else "sevenn"
        try:
            return f"{name}-{version(package)}-{METHOD_VERSION}"
        except PackageNotFoundError:
            cure = CHGNET if name == CHGNET else "'sevenn>=0.13,<0.14' (matformer's extra `relax`)"
            raise MatformerError(f"{name} is not installed. Run: pip install {cure}") from None
    offered = _entry_point(name)
    return f"{name}-{offered.dist.version if offered.dist else 0}-{METHOD_VERSION}"


def open_force_field(name: str, device: str = "auto") -> ForceField:
    from matformer.numerics.devices import choose_device
    from matformer.relaxation.calculators import CalculatorForceField

    force_field_version(name)
    where = choose_device(device)
    if name in (*PUBLISHED, *SEVENNETS):
        from matformer.relaxation.nequip.nequix import read_nequix
        from matformer.relaxation.nequip.network import NequIP
        from matformer.relaxation.nequip.sevennet import read_sevennet

        if name in SEVENNETS:
            return NequIP(name, read_sevennet(SEVENNETS[name]), where)
        if (content := weights_at_hand(name)) is None:
            raise MatformerError(f"{name} has no weights here. {PUBLISHED[name].by_hand}")
        return NequIP(name, read_nequix(content), where)
    make = _chgnet if name == CHGNET else _entry_point(name).load()
    return CalculatorForceField(name, lambda: make(device=str(where)))


def _entry_point(name: str) -> EntryPoint:
    """Only what an installed package offers is ever imported, whatever the name is."""
    offered = {each.name: each for each in entry_points(group=ENTRY_POINTS)}
    if name not in offered:
        names = ", ".join([*PUBLISHED, *SEVENNETS, CHGNET, *sorted(offered)])
        raise MatformerError(f"Unknown force field '{name}'. Choose one of: {names}.")
    return offered[name]


def _chgnet(device: str) -> Any:
    from chgnet.model import CHGNetCalculator

    with contextlib.redirect_stdout(io.StringIO()):  # it greets, on the stream of our tables
        return CHGNetCalculator(use_device=device)
