from flows.cli.from_requests import Argument, Options, with_flags_of
from flows.cli.output import print_frame
from flows.stages.requests import SearchRequest

SHOWN = ("id", "formation_energy", "e_above_hull", "space_group", "n_atoms", "origin", "new_type")
N_SHOWN, N_OF_A_FORMULA = 30, 5


@with_flags_of(SearchRequest, Argument("targets", "FORMULA_OR_SYSTEM..."), required=["targets"])
def search(options: Options) -> None:
    """Find the lowest structures of formulas or systems, from prototypes and random cells."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import run_search

    found = run_search(SearchRequest(**options), COMMAND_PIPELINE)
    lowest = found.group_by("formula", maintain_order=True).head(N_OF_A_FORMULA)
    print_frame(lowest.head(N_SHOWN).select(SHOWN))
