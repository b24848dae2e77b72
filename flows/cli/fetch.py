from flows.cli.options import PrefectOption, Source, WorkspaceOption
from flows.messages import tell


def fetch(
    source: Source, workspace: WorkspaceOption = None, prefect: PrefectOption = False
) -> None:
    """Download a database, or read a library, into the workspace."""
    from flows.runtime import session
    from storage.disk.workspace import Workspace
    from storage.intake.sources import check_source, describe_snapshot, fetch_source

    folder = Workspace(workspace)
    check_source(source)
    if prefect or session.is_needed([source]):
        session.start_session()
        from flows.fetch import fetch as fetch_flow

        fetch_flow(source, str(folder.root))
    else:
        tell(describe_snapshot(fetch_source(folder, source)))
