"""Teaching a trained network which kinds of crystal it errs more on than its training showed.

The error head learns from training errors. On held-out crystals, those of WBM come out about half
as large again as Alexandria's for the same expected error. The network's features tell the two
kinds apart, so the head is taught to expect more of the first.
"""

from pathlib import Path

import torch
from torch import Tensor

from matformer.crystal.crystals import Crystals
from matformer.numerics.arrays import Floats
from matformer.trained.folder import stored_weights, write_folder
from matformer.trained.model import Model
from tools.calibrating import scores_of

N_STEPS, BATCH_SIZE, RATE, WEIGHT_DECAY = 3000, 256, 4e-3, 0.3


def write_warier(trained: Path, output: Path, crystals: Crystals, raises: Floats) -> None:
    """The same model, but that its error head gives about so much more for such crystals."""
    model = Model(trained, "cpu")
    head = model.network.error_head
    seen, generator = _inputs_of_head(model, crystals), torch.Generator().manual_seed(0)
    with torch.no_grad():
        targets = head(seen) + torch.from_numpy(raises).float()[:, None]
    optimiser = torch.optim.AdamW(head.parameters(), weight_decay=WEIGHT_DECAY)
    for step in range(N_STEPS):
        rows = torch.randint(len(seen), (BATCH_SIZE,), generator=generator)
        optimiser.param_groups[0]["lr"] = RATE * (1 - step / N_STEPS)
        optimiser.zero_grad()
        (head(seen[rows]) - targets[rows]).square().mean().backward()
        optimiser.step()
    write_folder(output, model.card, stored_weights(model.network.state_dict()), model.reference)


def _inputs_of_head(model: Model, crystals: Crystals) -> Tensor:
    seen: list[Tensor] = []
    with model.network.error_head.register_forward_pre_hook(lambda _, given: seen.append(given[0])):
        scores_of(model, crystals)
    return torch.cat(seen)
