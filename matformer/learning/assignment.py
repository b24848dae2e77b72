"""A run of training as it is sent to the ranks of a team, and what each does with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist

from matformer.learning.checkpoint import Checkpoint
from matformer.learning.examples import Dataset
from matformer.learning.fitting import Progress, Trainer
from matformer.learning.presets import Recipe
from matformer.learning.process_group import ProcessGroup
from matformer.learning.step import Objective
from matformer.network.matformer import Matformer
from matformer.network.shape import NetworkShape
from matformer.numerics.devices import choose_device

# A rank that dies is noticed at once. This is for one that hangs, or whose machine vanishes.
PATIENCE = timedelta(minutes=10)


@dataclass(frozen=True)
class Assignment:
    shape: NetworkShape
    start: Checkpoint
    data: Dataset
    objective: Objective
    recipe: Recipe
    seed: int
    on_gpus: bool
    checkpoint: Path
    run: str
    checkpoint_seconds: float

    @classmethod
    def of(cls, trainer: Trainer, checkpoint: Path, run: str) -> Assignment:
        """What is left to do, after any checkpoint."""
        trainer.resume(checkpoint, run)
        network = trainer.network
        settings = trainer.data, trainer.objective, trainer.recipe, trainer.seed
        on_gpus = network.device.type == "cuda"
        saving = checkpoint, run, trainer.checkpoint_seconds
        return cls(network.shape, trainer.state(), *settings, on_gpus, *saving)

    def carry_out(self, place: int, n_here: int, on_progress: Callable[[Progress], None]) -> None:
        """As one rank of torch's default group, and the one at `place` on its machine."""
        device = choose_device(f"cuda:{place}" if self.on_gpus else "cpu")
        group = dist.new_group(backend="nccl" if self.on_gpus else "gloo", timeout=PATIENCE)
        team = ProcessGroup(dist.get_rank(), dist.get_world_size(), n_here, group)
        network = Matformer(self.shape, fused=not self.on_gpus).to(device)
        trainer = Trainer(network, self.data, self.objective, self.recipe, self.seed, team)
        trainer.restore(self.start)
        trainer.checkpoint_seconds = self.checkpoint_seconds
        trainer.learn(self.checkpoint, self.run, on_progress)
