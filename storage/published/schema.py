"""The published tables: each column's type and meaning."""

from typing import NamedTuple


class Column(NamedTuple):
    type: str
    comment: str


class Table(NamedTuple):
    comment: str
    columns: dict[str, Column]


_RUN_ID = Column("VARCHAR", "The screening run; see runs")
_ID = Column("VARCHAR", "The crystal's id in the library; a repeated id ends in #2, #3, ...")
_MODEL_ID = Column("VARCHAR", "The model version; see models")
_FORMULA = Column("VARCHAR", "Reduced formula; a disordered crystal's own, with decimals")
_PROPERTY = Column("VARCHAR", "What the model predicts")
_UNIT = Column("VARCHAR", "The property's unit; empty for a user's own column")
_THRESHOLD = "in the property's unit (log10 for moduli)"

TABLES = {
    "runs": Table(
        "One row for each screening run",
        {
            "run_id": Column("VARCHAR", "Names the run, and its folder under runs/"),
            "started_at": Column("TIMESTAMP", "When the run began, UTC"),
            "finished_at": Column("TIMESTAMP", "When its ranking was complete, UTC"),
            "library": Column("VARCHAR", "The sources that were screened"),
            "library_version": Column("VARCHAR", "A database's release, or a hash of file dates"),
            "n_candidates": Column("BIGINT", "Crystals scored"),
            "n_rejected": Column("BIGINT", "Unusable inputs"),
            "n_ranked": Column("BIGINT", "Candidates that passed every filter"),
            "settings": Column("JSON", "Models, hull, filters, order and precision"),
            "funnel": Column("JSON", "For each filter in turn, how many it removed and left"),
        },
    ),
    "models": Table(
        "One row for each model version that was trained or used in the workspace",
        {
            "model_id": Column("VARCHAR", "Names this version of the model"),
            "name": Column("VARCHAR", "The name that its versions share"),
            "property": _PROPERTY,
            "unit": _UNIT,
            "source": Column("VARCHAR", "What it was trained on"),
            "energy_scale": Column("VARCHAR", "Energies compare only on the same scale"),
            "threshold": Column("DOUBLE", f"Its default EwT threshold, {_THRESHOLD}"),
            "mae": Column("DOUBLE", f"Mean absolute error on held-out data, {_THRESHOLD}"),
            "ewt": Column("DOUBLE", "Share of held-out errors within the threshold, 0 to 1"),
        },
    ),
    "candidates": Table(
        "One row for each run and usable crystal, with the library's own columns",
        {
            "run_id": _RUN_ID,
            "id": _ID,
            "formula": _FORMULA,
            "elements": Column("VARCHAR[]", "Element symbols, in alphabetical order"),
            "chemsys": Column("VARCHAR", "Chemical system, such as Fe-Li-O"),
            "n_atoms": Column("INTEGER", "Atoms in the cell as given, or in an ordering"),
            "volume_per_atom": Column("DOUBLE", "Cell volume over atoms, Å³"),
            "lattice": Column(
                "DOUBLE[]", "Three row vectors, 9 values, Å; or the lowest ordering's"
            ),
            "numbers": Column("SMALLINT[]", "Atomic number of each atom"),
            "frac_coords": Column("DOUBLE[]", "Fractional coordinates, 3 values for each atom"),
        },
    ),
    "predictions": Table(
        "One row for each run, crystal and model, whether it was ranked or not",
        {
            "run_id": _RUN_ID,
            "id": _ID,
            "model_id": _MODEL_ID,
            "property": _PROPERTY,
            "unit": _UNIT,
            "value": Column("DOUBLE", "The prediction, in unit"),
            "lower": Column("DOUBLE", "Lower end of the 90% interval, in unit"),
            "upper": Column("DOUBLE", "Upper end of the 90% interval, in unit"),
            "threshold": Column("DOUBLE", f"The error that p_within refers to, {_THRESHOLD}"),
            "p_within": Column("DOUBLE", "Probability that the error is at most the threshold"),
            "in_domain": Column("BOOLEAN", "False for elements or geometry unlike any in training"),
            "seen_in_training": Column("BOOLEAN", "The model was trained on this crystal"),
            "label": Column("DOUBLE", "The library's own value if it has one, in unit"),
            "duplicate_of": Column(
                "VARCHAR", "The id of the same crystal's preferred copy, or null"
            ),
            "predicted_class": Column(
                "VARCHAR", "A classifier's answer; value and label are then positions, from 0"
            ),
        },
    ),
    "rankings": Table(
        "One row for each run and crystal that passed every filter, with a column for each model",
        {
            "run_id": _RUN_ID,
            "rank": Column("BIGINT", "Place in the run, from 1; ties go by id"),
            "id": _ID,
            "formula": _FORMULA,
            "value": Column("DOUBLE", "The first model's prediction, in its property's unit"),
            "lower": Column("DOUBLE", "Lower end of the 90% interval of value, in its unit"),
            "upper": Column("DOUBLE", "Upper end of the 90% interval of value, in its unit"),
            "p_within": Column("DOUBLE", "Probability that value is within the run's threshold"),
            "e_above_hull": Column(
                "DOUBLE",
                "Energy above the hull, eV/atom; negative below it, by DFT if known, "
                "null with no hull",
            ),
            "p_stable": Column(
                "DOUBLE",
                "Probability that this very structure is stable: on or below the hull, and below "
                "competing candidates and its own polymorphs; null with no hull, or one that lacks "
                "an element's compounds",
            ),
            "known": Column("BOOLEAN", "The hull's reference has this crystal; null with no hull"),
            "no_known_compounds": Column(
                "BOOLEAN", "The hull has no compound of these elements, so p_stable is too high"
            ),
            "decomposition": Column(
                "VARCHAR", "The hull's phases at this composition: share of the atoms, formula, id"
            ),
            "known_as": Column("VARCHAR", "A known crystal's id in one of compared_with"),
            "hull_energy": Column("DOUBLE", "The hull's energy at this composition, eV/atom"),
            "known_formula": Column(
                "BOOLEAN",
                "The hull's sources have this formula, in any structure; null with no hull",
            ),
            "relaxed": Column(
                "BOOLEAN", "This row's figures are of its relaxed cell; see relaxations"
            ),
            "e_above_hull_strict": Column(
                "DOUBLE", "As e_above_hull, but with no correction for anions that cannot be anions"
            ),
            "e_above_rivals": Column(
                "DOUBLE", "Above the hull that better candidates make, eV/atom; null if none do"
            ),
            "rivals": Column("VARCHAR", "The phases of that hull, as in decomposition"),
            "charge_balanced": Column(
                "BOOLEAN", "Known oxidation states make the formula neutral; null for a metal"
            ),
            "oxidation_states": Column("VARCHAR", "The likeliest such states: Li+1 Fe+3 O-2"),
            "space_group": Column(
                "INTEGER",
                "Number, of this row's cell, to 0.1 Å; past rank 200 it may be null",
            ),
            "novelty": Column(
                "VARCHAR",
                "known crystal, new polymorph, new formula or new system; known formula if the "
                "source has no structure to compare",
            ),
            "compared_with": Column("VARCHAR", "The sources by which novelty was judged"),
            "caution": Column("VARCHAR", "Why this row's stability is less sure than it looks"),
            "judged_by": Column("VARCHAR", "network, force field or DFT"),
            "force_field": Column("VARCHAR", "What relaxed this row's cell"),
            "parent": Column("VARCHAR", "The candidate that this one was made from, in this run"),
            "p_formula_stable": Column(
                "DOUBLE",
                "Probability that some structure of this formula is stable; for a relaxed row, "
                "by the relaxed and the known structures alone",
            ),
        },
    ),
    "relaxations": Table(
        "One row for each run and crystal that it tried to relax. All energies are predictions",
        {
            "run_id": _RUN_ID,
            "id": _ID,
            "force_field": Column("VARCHAR", "What relaxed it"),
            "formation_energy": Column(
                "DOUBLE", "Of the relaxed cell, eV/atom on the scale mp-gga; null if there is none"
            ),
            "converged": Column("BOOLEAN", "The forces and the stress fell under the tolerance"),
            "n_steps": Column("BIGINT", "Calls of the force field"),
            "volume_change": Column(
                "DOUBLE", "Of the volume per atom: 0.1 is 10% over the guess's"
            ),
            "lattice": Column(
                "DOUBLE[]", "The relaxed primitive cell, or the guess if there is none; Å"
            ),
            "numbers": Column("SMALLINT[]", "Atomic number of each atom of that cell"),
            "frac_coords": Column("DOUBLE[]", "Fractional coordinates, 3 values for each atom"),
            "lower": Column("DOUBLE", "Lower end of the 90% interval of formation_energy"),
            "upper": Column("DOUBLE", "Upper end of the 90% interval of formation_energy"),
            "force_field_energy": Column("DOUBLE", "The force field's own opinion, on that scale"),
            "network_energy": Column("DOUBLE", "The opinion of mp-gga-formation-energy"),
            "ending": Column(
                "VARCHAR",
                "converged, too_high or unconverged; with no relaxed cell, collapsed, exploded, "
                "unknown_element, too_large or failed",
            ),
            "message": Column("VARCHAR", "More of why it has no relaxed cell"),
        },
    ),
    "orderings": Table(
        "One row for each run, ordered supercell of a disordered crystal, and model",
        {
            "run_id": _RUN_ID,
            "id": _ID,
            "ordering": Column("BIGINT", "Which of the crystal's orderings, from 1"),
            "model_id": _MODEL_ID,
            "value": Column("DOUBLE", "The prediction for this ordering; predictions has the mean"),
            "lower": Column("DOUBLE", "Lower end of the 90% interval of value"),
            "upper": Column("DOUBLE", "Upper end of the 90% interval of value"),
            "in_domain": Column("BOOLEAN", "False for elements or geometry unlike any in training"),
            "energy": Column(
                "DOUBLE", "eV/atom, by the run's first model of energies, else by a bundled one"
            ),
            "is_lowest": Column("BOOLEAN", "In energy; this one is relaxed and exported"),
            "formula": Column("VARCHAR", "The supercell's reduced formula"),
            "n_atoms": Column("INTEGER", "Atoms in the supercell"),
            "lattice": Column("DOUBLE[]", "Three row vectors, 9 values, Å"),
            "numbers": Column("SMALLINT[]", "Atomic number of each atom"),
            "frac_coords": Column("DOUBLE[]", "Fractional coordinates, 3 values for each atom"),
        },
    ),
    "rejected": Table(
        "One row for each run and unusable input",
        {
            "run_id": _RUN_ID,
            "id": Column("VARCHAR", "The input's id or file"),
            "reason": Column("VARCHAR", "A code, such as disordered or overlapping_atoms"),
            "message": Column("VARCHAR", "What is wrong, where, and what to do"),
        },
    ),
}

TABLES["refined_predictions"] = TABLES["predictions"]._replace(
    comment="As predictions, but of the cells that were relaxed or calculated"
)
TABLES["check_details"] = Table(
    "One row for each run, checked crystal and check",
    {
        "run_id": _RUN_ID,
        "id": _ID,
        "name": Column("VARCHAR", "The check"),
        "details": Column("VARCHAR", "What it found beyond its columns in rankings, as JSON"),
    },
)
TABLES["calculations"] = Table(
    "One row for each run and crystal that it gave to Quantum ESPRESSO",
    {
        "run_id": _RUN_ID,
        "id": _ID,
        "formation_energy": Column("DOUBLE", "eV/atom on the hull's scale; null if there is none"),
        "e_above_hull": Column("DOUBLE", "The energy of the reaction, eV/atom"),
        "reaction": Column("VARCHAR", "The phases that were calculated with it, and their shares"),
        "message": Column("VARCHAR", "Why it has no energy, or why that is less sure"),
        "mended": Column("VARCHAR", "What failed, and what was changed to mend it"),
        "espresso_energy": Column("DOUBLE", "The total energy of pw.x, eV/atom"),
        "seconds": Column("DOUBLE", "The time that its own calculation took"),
        **{
            name: TABLES["candidates"].columns[name]
            for name in ("lattice", "numbers", "frac_coords")
        },
    },
)

LATEST = "latest_rankings"
LATEST_COMMENT = "The rankings of the newest run, best first"
RUN_TABLES = tuple(name for name in TABLES if name not in ("runs", "models"))  # read from shards
