"""The attention's parameters, apart from torch-geometric, which takes seconds to import."""

from torch import nn

from matformer.network.shape import NetworkShape


class AttentionWeights(nn.Module):
    """Q, K, V and E belong to a head; U, M and the two LayerNorms are shared by the heads."""

    def __init__(self, shape: NetworkShape) -> None:
        super().__init__()
        self.n_heads = heads = shape.n_heads
        self.head_width = d = shape.head_width
        self.QKV = nn.Linear(shape.width, heads * 3 * d)
        self.E = nn.Linear(shape.edge_width, heads * d, bias=False)
        self.U = nn.Linear(3 * d, 3 * d)
        self.M = nn.Linear(3 * d, d)
        self.gate_norm = nn.LayerNorm(3 * d)
        self.message_norm = nn.LayerNorm(d)
