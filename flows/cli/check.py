from flows.cli.from_requests import PATHS, Options, with_flags_of
from flows.cli.options import VerboseOption
from flows.stages.requests import CheckRequest
from flows.terminal.ending import show, working

HIDDEN = ("lattice", "numbers", "frac_coords", "formation_energy")


@with_flags_of(CheckRequest, PATHS, required=["library", "checks"], called={"library": "paths"})
def check(options: Options, verbose: VerboseOption = False) -> None:
    """Calculate phonons, elastic moduli, voltages or stability windows of structures.

    A force field gives the values, not DFT. Each structure is relaxed first.
    """
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import run_check
    from flows.terminal.on_files import of_checking

    request = CheckRequest(**options)
    with working("Checking", verbose) as held:
        table = run_check(request, COMMAND_PIPELINE)
    shown = table.drop("^.*_details$", *HIDDEN, strict=False)
    shown = shown.select(each for each in shown if each.count())
    show(lambda: of_checking(table, request, verbose), (shown.columns, shown.rows()), held, verbose)
