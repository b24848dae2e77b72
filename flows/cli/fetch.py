from flows.cli.options import Source, WorkspaceOption


def fetch(source: Source, workspace: WorkspaceOption = None) -> None:
    """Bring a source's structures into the workspace."""
    from flows.session import start_session
    from storage.sources import check_source
    from storage.workspace import Workspace

    root = Workspace(workspace).root
    check_source(source)
    start_session()
    from flows.fetch import fetch as fetch_flow

    fetch_flow(source, str(root))
