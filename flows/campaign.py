"""The `campaign` flow: one round of a named campaign."""

from prefect import flow
from prefect.artifacts import create_markdown_artifact

from flows.messages import to_run_log
from flows.runtime.artifacts import bullet_list
from flows.stages.campaign.requests import RoundRequest
from flows.stages.campaign.rounds import run_round
from flows.stages.options import spelled_out
from flows.train import FLOW_PIPELINE
from storage.disk.campaigns import Campaign, Entry
from storage.disk.workspace import Workspace


@flow(name="campaign")
@to_run_log()
@spelled_out(RoundRequest)
def campaign(request: RoundRequest) -> Entry:
    """Run one round of a campaign that `matformer campaign start` has set up."""
    entry = run_round(request, FLOW_PIPELINE)
    report = Campaign(Workspace(request.workspace), request.name).report
    lines = [*entry.news, f"The report is {report}."]
    create_markdown_artifact(bullet_list(lines), key="campaign-summary")
    return entry
