"""The energy scale of a hull, which decides the corrections that a reaction on it gets."""

import logging

from flows.stages.given import GivenSources
from flows.stages.rank.references import HullSources
from flows.stages.rank.scales import _score_sample
from matformer.energies.other_corrections import MP_2018, other_corrections
from matformer.properties import MP_GGA
from storage.disk.registry import StoredModel
from storage.intake.stated_scales import scale_of

log = logging.getLogger(__name__)


def scale_of_hull(given: GivenSources, sources: HullSources, model: StoredModel) -> str:
    """The scale that the hull states, or else the one on which its energies lie.

    `model` is the first that agrees with the hull. The Materials Project's two scales are too
    close for that to tell them apart, so their compounds with anions are compared here.
    """
    scale = model.card.source.energy_scale or ""
    if scale != MP_GGA or any(scale_of(each.source.origin) for each in sources.references):
        return scale
    workspace, device = given.workspace, given.force_field.device
    for reference in (each for each in sources.references if each.source.origin.has_structures):
        sample = _score_sample(workspace, reference, model, given.executor, "exact", device)
        if other_corrections(sample.filter("in_domain"), scale):
            log.warning("The hull is taken to be on the scale %s, with its corrections.", MP_2018)
            return MP_2018
    log.info(
        "The hull states no energy scale, so it is taken to be on %s, with the MP2020 corrections.",
        MP_GGA,
    )
    return scale
