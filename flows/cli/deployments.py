from typing import Annotated

import typer

from flows.messages import tell
from matformer.errors import MatformerError

ScheduledOption = Annotated[
    list[str] | None,
    typer.Option("--campaign", metavar="NAME", help="Run a round of this campaign every week."),
]


def serve(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to use.")] = 4200,
    campaign: ScheduledOption = None,
) -> None:
    """Start a local Prefect server with its workers and deployments."""
    from flows.runtime import serve as serving

    serving.serve(port, campaign)


def deploy(campaign: ScheduledOption = None) -> None:
    """Register the deployments on your own Prefect server, to run in this folder."""
    from flows.runtime.deploy import deploy_all
    from flows.runtime.session import has_server, start_session

    if not has_server():
        raise MatformerError(
            "No Prefect server is set. Set PREFECT_API_URL, or start one with `matformer serve`."
        )
    start_session()
    pools = deploy_all(campaign or ())
    tell("Deployed. Each pool needs a worker where matformer is installed:")
    for pool in pools:
        tell(f"  prefect worker start --pool {pool}")
    tell("Then: prefect deployment run screen/mp --watch")
