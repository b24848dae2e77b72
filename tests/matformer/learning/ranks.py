"""One rank of a real team on gloo: `python -m tests.matformer.learning.ranks FOLDER RANK SIZE`."""

import pickle
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from matformer.learning.process_group import ALONE, ProcessGroup
from matformer.learning.shared_step import SharedGradient
from matformer.learning.step import Gradient
from tests.matformer import samples


def gradient_of(network, objective, examples, memory, team=ALONE):
    """With the batch statistics that the step left, and the edges of this rank's share."""
    if team.size > 1:
        samples.limit_memory(network, memory)
        gradient = SharedGradient(network, objective, 1, team)
    else:
        gradient = Gradient(network, objective, 1)
    gradient.dtype = torch.float32
    for parts in gradient.lessons(iter([examples] * 2)):  # the second must not add to the first
        gradient.find(parts)
    n_edges = sum(part.weight * part.examples.graphs.n_edges.sum() for part in parts)
    return [p.grad for p in network.parameters()], list(network.buffers()), n_edges


if __name__ == "__main__":
    folder, rank, size = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    store = dist.FileStore(str(folder / "meeting"), size)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
    cases = pickle.loads((folder / "cases").read_bytes())
    found = {
        name: gradient_of(*case, ProcessGroup(rank, size, size)) for name, case in cases.items()
    }
    (folder / f"found-{rank}").write_bytes(pickle.dumps(found))
