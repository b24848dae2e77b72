"""One step of training: the loss on a batch, and its gradient."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from matformer.examples import Examples
from matformer.hardware import computing_in
from matformer.inference import halves
from matformer.network.batch import Batch, make_batch, to_device
from matformer.network.matformer import Matformer, Output
from matformer.properties import Property
from matformer.scaling import LabelScaling

SMALLEST_ERROR = 2e-3  # of the labels' spread; the error head need not tell smaller ones apart


class Lesson(NamedTuple):
    """A batch on the network's device, with its standardised labels."""

    examples: Examples
    batch: Batch
    target: Tensor  # (n_crystals,)
    floor: Tensor  # (n_crystals,) the physical bound where a label lies on it, else -inf


@dataclass(frozen=True)
class Objective:
    quantity: Property
    scaling: LabelScaling
    squared: bool
    batch_size: int

    def prepare(self, examples: Examples, device: torch.device) -> Lesson:
        labels = self.quantity.to_learned(examples.labels)
        target = (labels - self.scaling.baseline(examples.graphs)) / self.scaling.scale
        bound = -np.inf if self.quantity.minimum is None or self.squared else self.quantity.minimum
        rows = np.stack([target, np.where(labels <= bound, target, -np.inf)]).astype(np.float32)
        batch = make_batch(examples.graphs).to(device)
        return Lesson(examples, batch, *to_device(torch.from_numpy(rows), device))

    def loss(self, output: Output, lesson: Lesson) -> Tensor:
        """Summed, then divided by the usual batch size, so that parts of a batch add up."""
        # A metal's gap is right at any output below 0, since predictions are clipped there.
        error = torch.maximum(output.value, lesson.floor) - lesson.target
        fit = error.square() if self.squared else error.abs()
        size = torch.log(error.detach().abs() + SMALLEST_ERROR)
        guess = smooth_l1_loss(output.log_error - 3, size, reduction="sum")  # starts near e^-3
        return (fit.sum() + guess) / self.batch_size


def lessons(
    batches: Iterator[Examples], objective: Objective, device: torch.device, *, ahead: bool
) -> Iterator[Lesson]:
    """With `ahead`, a thread prepares, pins and sends each batch while the last is being learned."""
    prepared = (objective.prepare(examples, device) for examples in batches)
    if not ahead:
        yield from prepared
        return
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, prepared, None)
        while (lesson := coming.result()) is not None:
            coming = thread.submit(next, prepared, None)
            yield lesson


def find_gradient(
    network: Matformer, objective: Objective, lesson: Lesson, dtype: torch.dtype
) -> None:
    """Set each parameter's gradient. A batch that does not fit in memory is taken in parts."""
    parts = [lesson]
    while True:
        network.zero_grad()
        try:
            for part in parts:
                with computing_in(dtype, network.device):
                    output = network(part.batch)
                objective.loss(output, part).backward()
            return
        except torch.OutOfMemoryError:
            if len(parts) == len(lesson.examples):
                raise
        parts = [
            objective.prepare(part.examples.take(rows), network.device)
            for part in parts
            for rows in halves(len(part.examples))
            if len(rows)
        ]
