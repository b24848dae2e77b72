from typing import cast

from flows.cli.digits import in_float32_digits
from flows.cli.from_requests import Argument, Options, with_flags_of
from flows.cli.options import SOURCE_HELP, PrefectOption
from flows.cli.output import print_rows
from flows.stages.requests import ScreenRequest
from matformer.choices import AUTO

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
def screen(options: Options, prefect: PrefectOption = False) -> None:
    """Score and rank libraries, and publish the result to DuckDB.

    --model, --hull, --check, --range and --aim may be repeated.
    """
    from flows.runtime import session
    from flows.runtime.plain import PLAIN_PIPELINE
    from flows.stages.rank.summary import top_of
    from flows.stages.screening import check_screening, run_screening
    from storage.disk.runs import Run
    from storage.disk.workspace import Workspace

    folder = Workspace(options.get("workspace"))
    options = {"models": [AUTO], "hull": [], **options, "workspace": str(folder.root)}
    request = ScreenRequest(**options)
    if prefect or session.is_needed(
        [*request.libraries, *request.hulls, *options.get("known", ())]
    ):
        check_screening(request, PLAIN_PIPELINE)
        session.start_session()
        from flows.screen import screen as screen_flow

        run = cast(Run, screen_flow(**options))
    else:
        run = run_screening(request, PLAIN_PIPELINE).run
    top = top_of(folder, run, N_SHOWN)
    print_rows(top.columns, in_float32_digits(top.iter_rows()))
