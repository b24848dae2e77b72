"""The sizes and switches of a network. The defaults are the paper's."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class NetworkShape(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    width: int = Field(128, gt=0, description="Features of an atom.")
    n_layers: int = Field(5, gt=0)
    n_heads: int = Field(4, gt=0)
    head_width: int = Field(128, gt=0, multiple_of=16, description="d in the equations.")
    edge_width: int = Field(128, gt=0, description="Features of an edge.")
    n_gaussians: int = Field(128, gt=1)
    inputs: Literal["paper", "rich"] = "paper"
    update: Literal["paper", "residual", "bn"] = "paper"
    hidden: int = 0
    context: bool = False
    readout: Literal["paper", "atoms"] = "paper"
    dropout: float = 0.0
