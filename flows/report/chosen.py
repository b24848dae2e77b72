"""Finding the crystals that `report --only` names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from flows.report.changes import why_unranked
from flows.report.facts import N_TOP, Row
from matformer.crystal.formulas import formulas
from matformer.crystal.written_formulas import bare_atoms, parse_formula
from matformer.errors import MatformerError
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

if TYPE_CHECKING:
    from storage.disk.engine import Connection

N_POLYMORPHS = 3  # of a chosen formula, whose cards are laid out
MAX_LAID_OUT = 50


def chosen_ranks(
    connection: Connection, workspace: Workspace, run: Run, names: Sequence[str]
) -> list[int]:
    """The rank of each id, and of every structure of each formula. An id is tried first."""

    def ranks_with(column: str, value: str) -> list[int]:
        query = f"SELECT rank FROM rankings WHERE {column} = ?"
        return [rank for (rank,) in connection.execute(query, [value]).fetchall()]

    ranks: set[int] = set()
    for given in dict.fromkeys(names):
        name = given.encode(errors="replace").decode()
        found = (
            ranks_with("id", name)
            or ranks_with("formula", name)
            or ranks_with("formula", _as_ranked(name))
        )
        if not found:
            raise MatformerError(_not_found(connection, workspace, run, name))
        ranks.update(found)
    if len(ranks) > N_TOP:
        raise MatformerError(
            f"--only names {len(ranks):,} crystals, and a page holds {N_TOP:,}. Name fewer."
        )
    return sorted(ranks)


def laid_out(chosen: Sequence[Row], names: Sequence[str]) -> list[int]:
    """The places of the rows whose cards are printed: those named by id, and each formula's best.

    The other cards open from the page's table.
    """
    n_seen, places = Counter[str](), []
    for place, row in enumerate(chosen):
        n_seen[row["formula"]] += 1
        if row["id"] in names or n_seen[row["formula"]] <= N_POLYMORPHS:
            places.append(place)
    return places[:MAX_LAID_OUT]


def _as_ranked(name: str) -> str:
    """A formula as rankings write it, such as `Fe2O3` for `O6Fe4`. Other text stays as it is."""
    try:
        return str(formulas(bare_atoms([parse_formula(name)]))[0])
    except MatformerError:
        return name


def _not_found(connection: Connection, workspace: Workspace, run: Run, name: str) -> str:
    if why := why_unranked(connection, workspace, run, [name]).get(name):
        return f"'{name}' is not ranked in run {run.run_id}, because it {why}. Leave it out."
    return (
        f"No crystal that run {run.run_id} ranked has the id or formula '{name}'. List them: "
        f"matformer sql \"SELECT rank, id, formula FROM rankings WHERE run_id = '{run.run_id}'\""
    )
