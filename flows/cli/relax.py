from flows.cli.digits import in_float32_digits
from flows.cli.from_requests import PATHS, Options, with_flags_of
from flows.cli.output import print_rows
from flows.stages.requests import RelaxRequest

SHOWN = (
    "id",
    "formula",
    "formation_energy",
    "lower",
    "upper",
    "ending",
    "n_steps",
    "volume_change",
)


@with_flags_of(RelaxRequest, PATHS, required=["library", "output"], called={"library": "paths"})
def relax(options: Options) -> None:
    """Relax crystals with a force field, and write them with their formation energies."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import run_relaxation

    table = run_relaxation(RelaxRequest(**options), COMMAND_PIPELINE)
    shown = table.select(*SHOWN, "^e_above_hull$")
    print_rows(shown.columns, in_float32_digits(shown.iter_rows()))
