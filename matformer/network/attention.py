"""The paper's attention, as written there. It runs on GPUs, and is the oracle on CPUs.

With `|` joining and `∘` multiplying elementwise, for an edge from atom j into atom i:

    q, k, v = Q f, K f, V f          e' = E e                        (1)
    α    = (q_i | q_i | q_i) ∘ (k_i | k_j | e') / √(3d)              (2)
    m_ij = sigmoid(LayerNorm(α)) ∘ U (v_i | v_j | e')                (3)
    m_i  = Σ over edges LayerNorm(M m_ij)                            (4)

There is no softmax, so an atom's degree counts. `layer.py` holds the update that follows.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from matformer.network.batch import Batch
from matformer.network.weights import AttentionWeights


class Attention(AttentionWeights, MessagePassing):
    edge_updater: Callable[..., Tensor]
    propagate: Callable[..., Tensor]

    def forward(self, f: Tensor, e: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """f (n_nodes, width), e (n_edges, edge_width) -> m_i and M m_ij, with the heads joined."""
        heads, d = self.n_heads, self.head_width
        q, k, v = self.QKV(f).view(-1, heads, 3, d).permute(2, 1, 0, 3)  # (1) (heads, n_nodes, d)
        e = self.E(e).view(-1, heads, d).transpose(0, 1)  # (1) (heads, n_edges, d)
        sent = self.M(self.edge_updater(batch.ends, q=q, k=k, v=v, e=e))
        m = self.propagate(batch.ends, sent=sent, count=batch.repeats, size=(len(f), len(f)))
        return m.transpose(0, 1).flatten(1), sent.transpose(0, 1).flatten(1)

    def edge_update(
        self, q_i: Tensor, k_i: Tensor, k_j: Tensor, v_i: Tensor, v_j: Tensor, e: Tensor
    ) -> Tensor:
        """Each (heads, n_edges, d) -> m_ij (heads, n_edges, 3d)."""
        query, key = torch.cat([q_i, q_i, q_i], -1), torch.cat([k_i, k_j, e], -1)
        alpha = query * key / math.sqrt(3 * self.head_width)  # (2)
        return torch.sigmoid(self.gate_norm(alpha)) * self.U(torch.cat([v_i, v_j, e], -1))  # (3)

    def message(self, sent: Tensor, count: Tensor) -> Tensor:
        """The terms of (4), which `propagate` sums. A folded edge stands for `count` equal ones."""
        return count[:, None] * self.message_norm(sent.float())
