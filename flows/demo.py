"""`make demo`: screen the structures that pymatgen ships, offline, with a bundled model."""

import gzip
import json
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

from flows.cli import main
from flows.messages import tell
from matformer.files import write_whole
from storage.workspace import Workspace

QUERY = (
    "SELECT rank, formula, value, p_within FROM latest_rankings "
    "JOIN candidates USING (run_id, id, formula) "
    "WHERE list_contains(elements, 'O') ORDER BY rank LIMIT 5"
)


def write_library(path: Path) -> None:
    with write_whole(path) as partial:
        partial.write_text("".join(f"{json.dumps(each)}\n" for each in _documents()))


def _documents() -> Iterator[dict[str, object]]:
    prototypes = files("pymatgen.analysis.prototypes") / "aflow_prototypes.json.gz"
    for prototype in json.loads(gzip.decompress(prototypes.read_bytes())):
        yield {"material_id": prototype["tags"]["aflow"], "structure": prototype["snl"]}
    for file in sorted((files("pymatgen.util") / "structures").iterdir(), key=str):
        if file.name.endswith(".json"):
            name = file.name.removesuffix(".json")
            yield {"material_id": name, "structure": json.loads(file.read_bytes())}


def demo() -> None:
    library = Workspace().root / "demo.jsonl"
    if not library.exists():
        write_library(library)
    try:
        main(["screen", str(library)])
    except SystemExit as end:
        if end.code:
            raise
    tell("")
    tell(f'Try: .venv/bin/matformer sql "{QUERY}"')


if __name__ == "__main__":
    demo()
