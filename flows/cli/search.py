from flows.cli.from_requests import Argument, Options, with_flags_of
from flows.cli.options import VerboseOption
from flows.stages.requests import SearchRequest
from flows.terminal.ending import show, working

SHOWN = ("id", "formation_energy", "e_above_hull", "space_group", "n_atoms", "origin", "new_type")
N_SHOWN, N_OF_A_FORMULA = 30, 5


@with_flags_of(SearchRequest, Argument("targets", "FORMULA_OR_SYSTEM..."), required=["targets"])
def search(options: Options, verbose: VerboseOption = False) -> None:
    """Search for the lowest-energy structures of a formula or a chemical system."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import run_search
    from flows.terminal.on_files import of_searching

    request = SearchRequest(**options)
    with working("Searching", verbose) as held:
        table = run_search(request, COMMAND_PIPELINE)
    lowest = table.group_by("formula", maintain_order=True).head(N_OF_A_FORMULA).head(N_SHOWN)
    csv = SHOWN, lowest.select(SHOWN).iter_rows()
    show(lambda: of_searching(table, request, verbose), csv, held, verbose)
