"""A search from its request to its file."""

import logging

import polars as pl

from flows.stages.given import GivenSources
from flows.stages.options import listed
from flows.stages.prototypes import load_prototypes
from flows.stages.rank.refined import crystals_in
from flows.stages.relax.files import FORCE_FIELD_KEY
from flows.stages.requests import SearchRequest
from flows.stages.search.rounds import PROTOTYPE, Search, distinct
from flows.stages.search.targets import Target
from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.energies.element_references import strict_surcharge
from matformer.errors import MatformerError
from matformer.generation.element_groups import parse_elements
from matformer.generation.prototypes import type_of
from matformer.hull import Hull, phase_table
from matformer.properties import MP_GGA
from matformer.trained.model import Model
from storage.disk.outputs import check_output, write_output
from storage.disk.registry import StoredModel
from storage.intake.sources import SCALE_KEY

log = logging.getLogger(__name__)

SEARCH_KEY = "searched_against"  # in the file's metadata: the hull


def search_structures(request: SearchRequest, given: GivenSources) -> pl.DataFrame:
    """Each formula's crystals together, its lowest first."""
    if output := request.output_path:
        check_output(output, "holds no search", SEARCH_KEY)
    excluded = parse_elements(listed(request.exclude))
    targets = list(
        {t.name: t for t in (Target.parsed(n, excluded) for n in listed(request.targets))}.values()
    )
    source = given.fetch(request.prototype_source) if request.prototype_source else None
    sizes = {len(target.systems[0]) for target in targets}
    known = load_prototypes(given.workspace, source, request.max_atoms, sizes)
    sources, hull, model = given.hull(request.hulls, request.hull_column)
    inputs = [
        request.uses_prototypes,
        source and source.shards,
        sources and sources.record(given.workspace),
    ]
    search = Search(
        request,
        given,
        known if request.uses_prototypes else [],
        (hull and hull.strict) or Hull([]),
        inputs,
    )
    found = search.run(targets)
    if not len(found) or not len(rows := distinct(found)):
        why = found["message"][0] if len(found) else "No cell could be proposed."
        raise MatformerError(f"The search found no crystal. {why}")
    rows = _placed(rows, hull, model)
    cells = crystals_in(rows)
    types = pl.Series([type_of(cells[c], known) for c in range(len(cells))], dtype=pl.String)
    table = rows.select(
        *(
            "id",
            "formula",
            "formation_energy",
            "e_above_hull",
            "e_above_hull_strict",
            "space_group",
        ),
        pl.Series("n_atoms", cells.n_atoms),
        *("origin", "made_from"),
        pl.when(pl.col("origin") != PROTOTYPE).then("prototype").alias("mutation"),
        types.alias("structure_type"),
        types.is_null().alias("new_type"),
        *("n_found", "ending", "network_energy"),
        pl.lit(given.force_field.name).alias("force_field"),
        *STRUCTURE_SCHEMA.names,
    )
    # An id has its guess's space group until here.
    names = dict(
        found.select(
            "id",
            new=pl.format(
                "{}-{}-{}", "formula", pl.col("space_group").fill_null(1), pl.col("id").str.tail(10)
            ),
        ).iter_rows()
    )
    table = table.with_columns(pl.col("id", "made_from").replace(names))
    best = pl.max_horizontal("e_above_hull", "e_above_hull_strict").min().over("formula")
    table = table.sort(best, "formula", "formation_energy", "id")
    against, scale = (
        ", ".join(request.hulls) or "the elements and these crystals alone",
        model.card.source.energy_scale,
    )
    log.info(
        "Found %s distinct crystals. Their energies are by %s, a model, on the scale %s, "
        "and the hull is of %s. A new type is one that %s lacks.",
        *(f"{len(table):,}", given.force_field.name, scale, against),
        source.origin.name if source else "the AFLOW set",
    )
    if output:
        stated = {
            SEARCH_KEY: against,
            SCALE_KEY: scale or "",
            FORCE_FIELD_KEY: given.force_field.name,
        }
        write_output(output, table.to_arrow(), stated)
    return table


def _placed(rows: pl.DataFrame, hull: Hull | None, model: StoredModel) -> pl.DataFrame:
    """On another scale, that scale's network gives the energy of each formula's lowest."""
    cells, energy = crystals_in(rows), pl.col("energy_found")
    if model.card.source.energy_scale != MP_GGA:
        theirs = Model(model.folder, "cpu").predict_crystals(cells, rows["id"].to_list())["value"]
        rows = rows.with_columns(theirs=theirs)
        energy = energy + (pl.col("theirs") - energy).first().over("formula")
    rows = rows.with_columns(formation_energy=energy)
    energies = rows["formation_energy"]
    hull = hull or Hull([phase_table(cells, energies, rows["id"], rows["formula"])])
    plain = strict = energies - hull.decompose(cells)["hull_energy"]
    if hull.strict:
        strict = (
            energies
            + strict_surcharge(hull, cells, exact=True)
            - hull.strict.decompose(cells)["hull_energy"]
        )
    return rows.with_columns(
        e_above_hull=plain.round(9) + 0.0, e_above_hull_strict=strict.round(9) + 0.0
    )
