"""The sizes and switches of a network. The defaults are the paper's."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

USUAL_DEGREE = 16
ERROR_WIDTH = 64


def bond_weight(distance: Any) -> Any:
    """How much an edge counts in the sum of messages: about as r⁻³, and 1 at 2.9 Å.

    The LayerNorm before that sum gives every message one size, however long its edge.
    """
    relative = distance / 2.5
    return 0.03 + 1.6 / (relative * relative * relative + 0.1)


class NetworkShape(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    design: Literal["paper", "residual"] = Field(
        default="paper", description="The inputs, update and readout around the paper's attention."
    )
    width: int = Field(default=128, gt=0, description="Features of an atom.")
    n_layers: int = Field(default=5, gt=0)
    n_heads: int = Field(default=4, gt=0)
    head_width: int = Field(default=128, gt=0, multiple_of=16, description="d in the equations.")
    edge_width: int = Field(default=128, gt=0, description="Features of an edge.")
    n_gaussians: int = Field(default=128, gt=1)
    n_classes: int = Field(default=0, ge=0, description="0 for regression.")

    @model_validator(mode="after")
    def _messages_fit_edges(self) -> Self:
        if self.design == "residual" and self.edge_width != self.n_heads * self.head_width:
            raise ValueError("messages are added to edges, so their widths must agree")
        return self
