"""On how many devices a model trains, and training it there."""

from collections.abc import Callable
from pathlib import Path

import torch

from matformer.errors import MatformerError
from matformer.learning import torchrun
from matformer.learning.fitting import Progress, Trainer
from matformer.numerics.devices import list_gpus
from matformer.numerics.gpu_faults import reporting_gpu_faults
from matformer.trained.folder import Weights


def count_ranks(asked: int | None, device: torch.device) -> int:
    """Refuses a number that cannot be had."""
    if torchrun.is_leading():
        if asked not in (None, torchrun.n_started()):
            raise MatformerError(
                f"devices is {asked}, but torchrun started {torchrun.n_started()} processes. "
                "Leave devices out."
            )
        return torchrun.n_started()
    if asked and device.type == "cuda" and asked > (n_gpus := len(list_gpus()[0])):
        raise MatformerError(
            f"devices is {asked}, but PyTorch sees only {n_gpus} here. Give fewer, or span "
            "machines with torchrun."
        )
    return asked or 1


def fit_on_devices(
    trainer: Trainer,
    asked: int | None,
    checkpoint: Path,
    run: str,
    on_progress: Callable[[Progress], None],
) -> Weights:
    """As `Trainer.fit`. A checkpoint does not depend on the number of devices."""
    n_ranks = count_ranks(asked, trainer.network.device)
    with reporting_gpu_faults():
        if n_ranks == 1:
            return trainer.fit(checkpoint, run, on_progress)
        from matformer.learning.assignment import Assignment
        from matformer.learning.local_ranks import train_on_ranks

        assignment = Assignment.of(trainer, checkpoint, run)
        if torchrun.is_leading():
            torchrun.train_with_followers(assignment, on_progress)
        else:
            train_on_ranks(assignment, n_ranks, on_progress)
        trainer.resume(checkpoint, run)
        return trainer.best
