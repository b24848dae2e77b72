"""What a new model's card says of its data, with what it owes to the model that it starts from."""

from pathlib import Path

from flows.stages.train.evaluation import score_some
from flows.stages.train.label_scales import ENERGY_UNIT, inherited_scale
from flows.stages.train.labels import Labels
from matformer.energies.agreement import N_SAMPLED
from matformer.trained.card import TrainingSource
from storage.disk.registry import StoredModel
from storage.jobs.executors import Executor


def training_source(
    labels: Labels, scale: str | None, parent: StoredModel | None, executor: Executor, device: str
) -> TrainingSource:
    """`scale` is the one that the labels state."""
    origin = labels.source.origin
    if parent and not scale and parent.card.source.energy_scale:
        known, taught = parent.card.property, labels.property
        # A column under the user's own name may hold the parent's energies too.
        may_be_same = known == taught or not (taught.unit or taught.classes)
        can_tell = known.unit == ENERGY_UNIT and may_be_same
        scored = score_some(parent, labels, executor, N_SAMPLED, device) if can_tell else None
        scale = inherited_scale(parent.card, labels, scored)
    return TrainingSource(
        name=Path(origin.name).name,
        version=origin.version,
        energy_scale=scale,
        data_hash=labels.count().data_hash,
        credit=_joined(origin.credit, parent.card.source.credit if parent else None),
    )


def _joined(*credits: str | None) -> str | None:
    """Each once, however many times a model is fine-tuned."""
    parts = (part for credit in credits if credit for part in credit.split("; "))
    return "; ".join(dict.fromkeys(parts)) or None
