from flows.cli.digits import in_float32_digits
from flows.cli.from_requests import Argument, Options, with_flags_of
from flows.cli.options import SOURCE_HELP, PrefectOption, VerboseOption
from flows.stages.requests import ScreenRequest
from flows.terminal.ending import show, working

N_SHOWN = 10
# The flow also trains and generates, for which there are commands of their own.
_TRAINING = "source properties preset epochs retrain_share train_deployment train_device devices"
_GENERATING = "systems prototypes limit subsystems max_atoms exclude"


@with_flags_of(
    ScreenRequest,
    Argument("library", "LIBRARY...", SOURCE_HELP),
    required=["library"],
    without=[*_TRAINING.split(), *_GENERATING.split()],
    called={"library": "libraries", "models": "model"},
)
def screen(
    options: Options, prefect: PrefectOption = False, verbose: VerboseOption = False
) -> None:
    """Predict properties for a library of candidates, and rank them.

    With --hull, those likeliest to be stable come first. The run writes an HTML report, and its
    tables can be queried with `matformer sql`. Options that name a source or a model, a check, a
    range or an aim may be repeated.
    """
    with working("Screening", verbose) as held:
        from flows.cli.running import screened
        from flows.stages.rank.summary import top_of
        from flows.terminal.screening import ending_of

        folder, run = screened(options, prefect)
    top = top_of(folder, run, N_SHOWN)
    csv = top.columns, in_float32_digits(top.iter_rows())
    show(lambda: ending_of(folder, run, options.get("workspace")), csv, held, verbose)
