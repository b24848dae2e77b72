"""A NequIP network's energies, forces and stresses for many cells at once."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from matformer.numerics.hardware import keep_freed_memory
from matformer.relaxation.force_field import Cell, SinglePoint
from matformer.relaxation.nequip.bonds import Bonds, find_bonds
from matformer.relaxation.nequip.convolution import Edges, Features, convolve, place_on_knots
from matformer.relaxation.nequip.fused import FusedNetwork
from matformer.relaxation.nequip.weights import Weights, monomials


class NequIP:
    """The network as written, in torch. On a processor, `FusedNetwork` does the same work."""

    def __init__(
        self, name: str, weights: Weights, device: torch.device, *, fused: bool = True
    ) -> None:
        self.name = name
        self.numbers: Collection[int] | None = set(weights.rows)
        self._device, self._weights = device, _moved(weights, device)
        self._fused = FusedNetwork(weights) if fused and device.type == "cpu" else None
        self._rows = np.zeros(max(weights.rows) + 1, np.int64)
        self._rows[list(weights.rows)] = list(weights.rows.values())
        # Any 16 directions tell how a rotation turns the harmonics.
        probes = torch.randn(16, 3, generator=torch.Generator().manual_seed(0)).to(device)
        self._probes = probes / probes.norm(dim=1, keepdim=True)
        self._unmix = [torch.linalg.pinv(y) for y in self._harmonics(self._probes)]

    def respond(self, cells: Sequence[Cell]) -> list[SinglePoint]:
        keep_freed_memory()
        numbers = np.concatenate([cell.crystal.numbers for cell in cells])
        if self._fused:
            return _responses(*self._fused.energies_and_pulls(cells, self._rows[numbers]))
        bonds = find_bonds(cells, self._weights.cutoff, mirrors=self._weights.has_parity)
        rows = self._tensor(self._rows[numbers[bonds.receivers]])
        vectors = self._tensor(bonds.vectors.astype(np.float32)).requires_grad_()
        with torch.enable_grad():
            energies = self._energies(rows, bonds, vectors)[self._tensor(bonds.receiver_of)]
            (pulls,) = torch.autograd.grad(energies.sum(), vectors)
        return _responses(bonds, energies.detach().cpu().numpy(), pulls.cpu().numpy())

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._device)

    def _harmonics(self, directions: Tensor) -> list[Tensor]:
        matrices = self._weights.harmonics
        terms = monomials(directions, len(matrices) - 1)
        return [each @ matrix for each, matrix in zip(terms, matrices, strict=True)]

    def _energies(self, rows: Tensor, bonds: Bonds, vectors: Tensor) -> Tensor:
        """(n_receivers,) eV."""
        weights, distance = self._weights, vectors.norm(dim=1)
        edges = Edges(
            self._tensor(bonds.offsets),
            self._tensor(bonds.senders),
            *place_on_knots(distance, weights.cutoff),
            distance,
            torch.cat(self._harmonics(vectors / distance[:, None]), dim=1),
        )
        rotated = self._harmonics(self._probes @ self._tensor(bonds.rotations.astype(np.float32)))
        turns = [(unmix @ y).mT for unmix, y in zip(self._unmix, rotated, strict=True)]
        receiver_of = self._tensor(bonds.receiver_of)

        x = [weights.embedding[rows][:, None]]
        for layer in weights.layers:
            sent = [part.index_select(0, receiver_of) for part in _mixed(x, layer.before)]
            sent[1:] = [turn @ part for turn, part in zip(turns[1:], sent[1:], strict=False)]
            own, x = _mixed(x, layer.own), _mixed(convolve(layer, sent, edges), layer.after)
            x[: len(own)] = [a + b for a, b in zip(x, own, strict=False)]
            x = _normalised(x, layer.norm) if layer.norm else x
            widths = [part.shape[2] for part in x[1:]]
            opened = layer.gain * silu(x[0])
            scalars, *gates = opened.split([opened.shape[2] - sum(widths), *widths], dim=2)
            x = [scalars, *(gate * part for gate, part in zip(gates, x[1:], strict=True))]
        return x[0][:, 0] @ weights.readout * weights.scale[rows] + weights.shift[rows]


def _mixed(x: Features, matrices: list[Tensor]) -> Features:
    return [part.contiguous() @ matrix for part, matrix in zip(x, matrices, strict=False)]


def _normalised(x: Features, gains: list[Tensor]) -> Features:
    squares = [part.square().sum((1, 2), keepdim=True) / part.shape[1] ** 2 for part in x]
    scale = (torch.stack(squares).mean(0) + 1e-12).rsqrt()
    return [part * (scale * gain) for part, gain in zip(x, gains, strict=True)]


def _responses(bonds: Bonds, energies: np.ndarray, pulls: np.ndarray) -> list[SinglePoint]:
    """`pulls` (n_edges, 3) is the energy's gradient by each bond's vector."""
    receivers, n_atoms = bonds.receivers.repeat(np.diff(bonds.offsets)), len(energies)
    forces = np.stack(
        [
            np.bincount(receivers, p, n_atoms) - np.bincount(bonds.senders, p, n_atoms)
            for p in pulls.T
        ],
        axis=1,
    )
    first_edges = bonds.offsets[np.searchsorted(bonds.receivers, bonds.first_atoms)]
    responses = []
    for c in range(len(first_edges) - 1):
        atoms, edges = slice(*bonds.first_atoms[c : c + 2]), slice(*first_edges[c : c + 2])
        virial = bonds.vectors[edges].T @ pulls[edges]
        responses.append(SinglePoint(energies[atoms].sum(dtype=float), forces[atoms], virial))
    return responses


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [_moved(part, device) for part in value]
    if isinstance(value, tuple):
        return type(value)(*(_moved(part, device) for part in value))
    return value
