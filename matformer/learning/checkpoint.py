"""The state of a training run, in one safetensors file."""

import logging
import math
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
from pydantic import BaseModel, ConfigDict
from safetensors import SafetensorError, safe_open

from matformer.files import write_whole
from matformer.trained.folder import Weights

log = logging.getLogger(__name__)

FORMAT_VERSION = "1"


class Position(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    epoch: int = 0
    batch: int = 0  # done in this epoch
    n_seen: int = 0  # crystals, over all epochs
    val_mae: float | None = None  # after the last epoch
    best_mae: float = math.inf
    cpu_seconds: float = 0.0


class Checkpoint(NamedTuple):
    position: Position
    weights: Weights
    best: Weights
    optimiser: Weights


_GROUPS = Checkpoint._fields[1:]


def write_checkpoint(path: Path, run: str, checkpoint: Checkpoint) -> None:
    """`run` names the data and settings, so that no other run resumes from this file."""
    tensors = {
        f"{group}/{name}": tensor.detach().to("cpu", copy=True).contiguous()
        for group in _GROUPS
        for name, tensor in getattr(checkpoint, group).items()
    }
    about = {
        "format": FORMAT_VERSION,
        "run": run,
        "position": checkpoint.position.model_dump_json(),
    }
    with write_whole(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, about))


def is_checkpoint(path: Path) -> bool:
    try:
        with safe_open(path, "pt") as file:
            return set(file.metadata() or ()) == {"format", "run", "position"}
    except (SafetensorError, OSError):
        return False


def read_checkpoint(path: Path, run: str) -> Checkpoint | None:
    if not path.exists():
        return None
    try:
        with safe_open(path, "pt") as file:
            about = file.metadata()
            if (about["format"], about["run"]) != (FORMAT_VERSION, run):
                log.info("The checkpoint has other data or settings, so training starts anew.")
                return None
            groups: dict[str, Weights] = {group: {} for group in _GROUPS}
            for key in file.keys():  # noqa: SIM118  (the file is no mapping)
                group, _, name = key.partition("/")
                groups[group][name] = file.get_tensor(key).clone()
        return Checkpoint(Position.model_validate_json(about["position"]), **groups)
    except (SafetensorError, KeyError, TypeError, ValueError):
        log.warning("The checkpoint %s is damaged, so training starts anew.", path)
        return None
