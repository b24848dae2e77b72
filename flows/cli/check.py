from flows.cli.from_requests import PATHS, Options, with_flags_of
from flows.cli.output import print_frame
from flows.stages.requests import CheckRequest


@with_flags_of(CheckRequest, PATHS, required=["library", "checks"], called={"library": "paths"})
def check(options: Options) -> None:
    """Check crystals' phonons, elasticity, voltage or window, with a force field."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import run_check

    table = run_check(CheckRequest(**options), COMMAND_PIPELINE)
    hidden = "^.*_details$", "lattice", "numbers", "frac_coords", "formation_energy"
    shown = table.drop(hidden, strict=False)
    print_frame(shown.select(each for each in shown if each.count()))
