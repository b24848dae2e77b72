from flows.cli.from_requests import PATHS, Options, with_flags_of
from flows.cli.output import print_frame
from flows.stages.requests import CalculateRequest

SHOWN = ("id", "formula", "formation_energy", "e_above_hull", "reaction", "message")


@with_flags_of(CalculateRequest, PATHS, required=["library", "hull"], called={"library": "paths"})
def calculate(options: Options) -> None:
    """Place crystals on a hull by DFT, with Quantum ESPRESSO on this machine."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import require_energies, run_calculation

    rows = run_calculation(CalculateRequest(**options), COMMAND_PIPELINE)
    print_frame(rows.select(SHOWN))
    require_energies(rows)
