"""Living beside users' own folders called `flows` or `storage`, as two of our packages are."""

import sys
from importlib.util import find_spec
from pathlib import Path

from matformer.errors import MatformerError

PACKAGES = ("flows", "storage")
# What the Python API imports, parents first. It needs none of the flows themselves.
_NEEDED = (
    *PACKAGES,
    *(f"flows.{name}" for name in ("api", "messages", "report", "runtime", "stages")),
    *(f"storage.{n}" for n in ("disk", "intake", "jobs", "published", "readers", "remote")),
)
_OURS = Path(__file__).resolve().parents[1]


def folders_of(package: str) -> list[str]:
    """A package's `__path__`: its own folder, and any user's folder that it would hide.

    Python prefers a folder with an `__init__.py` to one without, wherever they lie on its path.
    This keeps the path's order, so users' modules import as they would without matformer.
    """
    folders = (Path(entry).resolve() / package for entry in [*sys.path, str(_OURS)])
    return [
        str(folder)
        for folder in dict.fromkeys(folders)
        if folder.parent == _OURS or (folder.is_dir() and not (folder / "__init__.py").exists())
    ]


def put_ours_first() -> None:
    """For a process that runs only matformer. Its worker processes inherit the order."""

    def has_a_namesake(entry: str) -> bool:
        folder = Path(entry).resolve()
        names = (name + ending for name in PACKAGES for ending in ("", ".py"))
        return folder != _OURS and any((folder / name).exists() for name in names)

    sys.path.sort(key=has_a_namesake)


def require_ours() -> None:
    for name in _NEEDED:
        module = sys.modules.get(name)
        spec = module.__spec__ if module else find_spec(name)
        if spec and spec.origin and _is_ours(Path(spec.origin), name):
            continue
        where = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        raise MatformerError(
            f"matformer's Python API needs its own module `{name}`, and {where or 'another one'} "
            "hides it. Rename yours, or start Python in another folder. `matformer.load` and the "
            "`matformer` command work as it is."
        )


def _is_ours(file: Path, name: str) -> bool:
    return file.resolve().is_relative_to(_OURS / name.partition(".")[0])
