from flows.cli.from_requests import PATHS, Options, with_flags_of
from flows.cli.options import VerboseOption
from flows.stages.requests import CalculateRequest
from flows.terminal.ending import show, working

SHOWN = ("id", "formula", "formation_energy", "e_above_hull", "reaction", "message")


@with_flags_of(CalculateRequest, PATHS, required=["library", "hull"], called={"library": "paths"})
def calculate(options: Options, verbose: VerboseOption = False) -> None:
    """Calculate energies above the hull by DFT, with Quantum ESPRESSO on this machine."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import require_energies, run_calculation
    from flows.terminal.on_files import of_calculating

    request = CalculateRequest(**options)
    with working("Calculating", verbose) as held:
        table = run_calculation(request, COMMAND_PIPELINE)
    csv = SHOWN, table.select(SHOWN).iter_rows()
    show(lambda: of_calculating(table, request, verbose), csv, held, verbose)
    require_energies(table)
