from flows.cli.digits import in_float32_digits
from flows.cli.from_requests import PATHS, Options, with_flags_of
from flows.cli.options import VerboseOption
from flows.stages.requests import RelaxRequest
from flows.terminal.ending import show, working

_ENERGY = ("formation_energy", "lower", "upper")
SHOWN = ("id", "formula", *_ENERGY, "ending", "n_steps", "volume_change")


@with_flags_of(RelaxRequest, PATHS, required=["library", "output"], called={"library": "paths"})
def relax(options: Options, verbose: VerboseOption = False) -> None:
    """Relax structures with a force field, and predict their formation energies."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import run_relaxation
    from flows.terminal.on_files import of_relaxing

    request = RelaxRequest(**options)
    with working("Relaxing the crystals", verbose) as held:
        table = run_relaxation(request, COMMAND_PIPELINE)
    shown = table.select(*SHOWN, "^e_above_hull$")
    csv = shown.columns, in_float32_digits(shown.iter_rows())
    show(lambda: of_relaxing(table, request, verbose), csv, held, verbose)
