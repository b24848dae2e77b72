"""What a user asks of training."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from matformer.card import TrainingSource
from matformer.hardware import Device
from matformer.presets import PresetName
from matformer.properties import Property


class TrainingRequest(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    property: Property
    source: TrainingSource
    preset: PresetName = "default"
    epochs: int | None = Field(
        default=None, gt=0, description="None: as the preset says for this set."
    )
    init: Path | None = Field(
        default=None, description="A model to start from, whose network is kept."
    )
    device: Device = "auto"
    seed: int = Field(default=0, ge=0)
