"""The gradient of a batch that a team shares, by torch's `DistributedDataParallel`."""

from contextlib import nullcontext

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel

from matformer.learning.examples import Examples
from matformer.learning.process_group import ProcessGroup
from matformer.learning.step import Gradient, Lesson, Objective
from matformer.network.layer import WeightedBatchNorm
from matformer.network.matformer import Matformer
from matformer.numerics.hardware import computing_in, use_threads


class SharedGradient(Gradient):
    """Each rank ends with the gradient that one process would find on the whole batch."""

    def __init__(
        self, network: Matformer, objective: Objective, n_cores: int, team: ProcessGroup
    ) -> None:
        super().__init__(network, objective, 1)
        use_threads(n_cores)
        self._team = team
        norms = [each for each in network.modules() if isinstance(each, WeightedBatchNorm)]
        for norm in norms:
            norm.total = team.total
        self._is_divisible = not norms
        self._shared = DistributedDataParallel(
            network,
            process_group=team.group,
            forward_sync_buffers=False,
            gradient_as_bucket_view=True,
        )

    def _divide(self, examples: Examples) -> list[Lesson]:
        rows = self._team.share(examples.graphs.n_edges)
        # A rank without a share still joins in the sums, with a crystal that counts for nothing.
        taken = examples.take(rows if len(rows) else np.argsort(examples.graphs.n_edges)[:1])
        lesson = self._objective.prepare(taken, self._network.device)
        if len(rows):
            return [lesson]
        weightless = lesson.batch._replace(multiplicity=0 * lesson.batch.multiplicity)
        return [lesson._replace(batch=weightless, weight=0.0)]

    def find(self, parts: list[Lesson]) -> None:
        """A part whose forward pass does not fit in memory is split; the last one is exchanged."""
        self._network.zero_grad()
        waiting = list(parts)
        while waiting:
            part, output = waiting.pop(), None
            with self._shared.no_sync() if waiting else nullcontext():
                try:
                    with computing_in(self.dtype, self._network.device):
                        output = self._shared(part.batch)
                except torch.OutOfMemoryError:
                    if len(part.examples) == 1 or not self._is_divisible:
                        raise
                if output is None:
                    waiting += self._prepare(part.examples, 2)
                else:  # the ranks' gradients are averaged, and the loss is a sum
                    (self._team.size * self._objective.loss(output, part)).backward()
