import sys
from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption
from flows.cli.output import print_rows
from flows.messages import cause_of, tell
from matformer.errors import MatformerError


def prune(
    keep: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Keep the N newest runs; by default those published."
        ),
    ] = None,
    graphs: Annotated[
        bool, typer.Option("--graphs", help="Also delete all graphs; they are rebuilt on demand.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Delete without asking.")] = False,
    workspace: WorkspaceOption = None,
    paths: Annotated[
        bool, typer.Option("--paths", help="List each file and folder, instead of the totals.")
    ] = False,
) -> None:
    """Free disk space by deleting old runs. It asks first."""
    from flows.stages.pruning import delete_waste, find_unproven, find_waste
    from storage.disk.workspace import Workspace
    from storage.published.database import how_to_publish, publish

    folder = Workspace(workspace)
    folder.require()
    with folder.lock("workspace", None):
        waste = find_waste(folder, keep or folder.settings().published_runs, graphs)
    if unproven := find_unproven(folder):
        for path in unproven if paths else unproven[:1]:
            tell(f"Left alone: {path}")
        tell(
            f"{len(unproven):,} left alone may be yours, or may be from a killed run of an earlier "
            "release. Delete any that is not yours; --paths lists them all."
        )
    if not waste:
        tell("There is nothing to prune.")
        return
    if paths:
        listed = [(each.kind, each.what, str(path)) for each in waste for path in each.paths]
        print_rows(["kind", "what", "path"], listed)
    else:
        rows = [(each.kind, each.what, round(each.n_bytes / 1e6, 3)) for each in waste]
        print_rows(["kind", "what", "megabytes"], rows)
    total = f"{sum(each.n_bytes for each in waste) / 1e6:,.1f} MB"
    if not (yes or (sys.stdin.isatty() and typer.confirm(f"Delete these {total}?", err=True))):
        tell(f"Nothing was deleted. Add --yes to free these {total}.")
        return
    # The workspace was free for runs while the question was open, so look again.
    with folder.lock("workspace", None):
        shown = {path for each in waste for path in each.paths}
        delete_waste(find_waste(folder, keep or folder.settings().published_runs, graphs), shown)
    tell(f"Freed {total}.")
    try:
        if not publish(folder):
            tell(how_to_publish(folder))
    except (OSError, MatformerError) as error:  # the disk may still be too full for a new file
        tell(f"The database keeps the old runs until `matformer publish`: {cause_of(error)}")
