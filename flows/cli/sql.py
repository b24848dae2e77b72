from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption
from flows.cli.output import print_rows

ROWS_AT_ONCE = 4096
_PLAIN_TYPES = ("boolean", "tinyint", "smallint", "integer", "bigint", "double")


def sql(
    query: Annotated[str, typer.Argument(metavar="QUERY", help='Such as "FROM latest_rankings".')],
    workspace: WorkspaceOption = None,
) -> None:
    """Query the results of all runs with SQL."""
    from itertools import chain, islice

    from storage.disk.workspace import Workspace
    from storage.published.queries import run_query

    with run_query(Workspace(workspace), query) as result:
        if result is None:
            return
        # Lists, times and the like are written as DuckDB writes them, so that it reads them back.
        cells = (
            f"#{n}" if kind.id in _PLAIN_TYPES else f"#{n}::VARCHAR"
            for n, kind in enumerate(result.types, 1)
        )
        batches = result.project(", ".join(cells)).to_arrow_reader(ROWS_AT_ONCE)
        first = list(islice(batches, 1))  # a query that fails prints no header
        columns = ([column.to_pylist() for column in b.columns] for b in chain(first, batches))
        print_rows(result.columns, (row for each in columns for row in zip(*each, strict=True)))
