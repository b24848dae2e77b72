"""`make demo`: the whole funnel in one small system, offline, on its own hull."""

from flows.cli import main
from flows.messages import tell
from matformer.numerics.ending import run_watched
from matformer.trained.catalogue import GGA_UNRELAXED_MODEL
from storage.disk.workspace import Workspace

SYSTEM = "Li-Fe-O"
N_RELAXED = 200
QUERY = (
    "SELECT rank, formula, prototype, value, e_above_hull FROM latest_rankings "
    "JOIN candidates USING (run_id, id, formula) "
    "WHERE len(elements) = 3 ORDER BY rank LIMIT 5"
)


def demo() -> None:
    library = str(Workspace().root / "demo.parquet")
    _run("generate", SYSTEM, "--subsystems", "--output", library)
    _run(
        "screen",
        library,
        "--model",
        GGA_UNRELAXED_MODEL,
        "--hull",
        "self",
        "--relax",
        str(N_RELAXED),
        "--prefect",
    )
    tell(f'Try: .venv/bin/matformer sql "{QUERY}"')


def _run(*arguments: str) -> None:
    tell(f"$ matformer {' '.join(arguments)}")
    try:
        main(list(arguments))
    except SystemExit as end:
        if end.code:
            raise
    tell("")


if __name__ == "__main__":
    run_watched(demo)
