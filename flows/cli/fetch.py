from flows.cli.options import Source, WorkspaceOption


def fetch(source: Source, workspace: WorkspaceOption = None) -> None:
    """Bring a source's structures into the workspace."""
    from flows.runtime.session import start_session
    from storage.disk.workspace import Workspace
    from storage.intake.sources import check_source

    root = Workspace(workspace).root
    check_source(source)
    start_session()
    from flows.fetch import fetch as fetch_flow

    fetch_flow(source, str(root))
