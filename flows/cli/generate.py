from flows.cli.from_requests import Argument, Options, with_flags_of
from flows.messages import tell
from flows.stages.requests import GenerateRequest
from flows.stages.wording import counted
from flows.terminal.ending import command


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

    n_candidates = run_generation(GenerateRequest(**options), COMMAND_PIPELINE)
    tell(f"Wrote {counted(n_candidates, 'unrelaxed candidate')} to {options['output']}.")
    words = "screen", options["output"], "--hull", "mp-gga", "--relax", 50
    tell(f"Next, rank them: {command(*words, workspace=options.get('workspace'))}")
