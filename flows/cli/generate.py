from flows.cli.from_requests import Argument, Options, with_flags_of
from flows.messages import tell
from flows.stages.requests import GenerateRequest


@with_flags_of(
    GenerateRequest,
    Argument("systems", "SYSTEM_OR_FORMULA..."),
    required=["output"],
    called={"from_": "parents"},
)
def generate(options: Options) -> None:
    """Make candidate structures by putting elements on known structure types."""
    from flows.cli.running import COMMAND_PIPELINE
    from flows.stages.on_files import run_generation
    from matformer.trained.catalogue import GGA_UNRELAXED_MODEL

    n_candidates = run_generation(GenerateRequest(**options), COMMAND_PIPELINE)
    tell(
        f"Wrote {n_candidates:,} unrelaxed candidates to {options['output']}. "
        f"Screen them with --model {GGA_UNRELAXED_MODEL}."
    )
