"""`screen`, `generate`, `train`, `sql` and `models`."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ParamSpec, Protocol, TypeVar

import polars as pl

from flows.api.given import Library, as_text, named_sources
from flows.api.results import Screening, TrainedModel
from flows.runtime.plain import PLAIN_STEPS
from flows.runtime.session import has_server
from flows.stages.generating import GenerationOrder, generate_file
from flows.stages.options import Option, Request, declare_options
from flows.stages.requests import ScreenRequest, TrainRequest
from flows.stages.screening import run_screening
from flows.stages.training import run_training
from matformer.choices import AUTO, DEFAULT_MAX_ATOMS
from matformer.errors import MatformerError
from matformer.numerics.hardware import n_cores, use_threads
from storage.disk.registry import list_models, version_folder
from storage.disk.workspace import Workspace
from storage.published.queries import run_query

P = ParamSpec("P")
T_co = TypeVar("T_co", covariant=True)

_CRYSTALS = (
    "A database's name or a path, a list of those, a polars DataFrame of native columns, or "
    "pymatgen or ASE structures in a list or in a dict by id."
)


class _CrystalsFirst(Protocol[P, T_co]):
    def __call__(self, crystals: Library = ..., /, *args: P.args, **kwargs: P.kwargs) -> T_co: ...


def _with_options_of(
    kind: Callable[P, Request], *leading: str
) -> Callable[[Callable[..., T_co]], _CrystalsFirst[P, T_co]]:
    """The `leading` options may be given by position, and the first of them is the crystals."""
    known: dict[str, Option] = kind.options()  # type: ignore[attr-defined]
    shown = {name: known[name] for name in leading} | known
    shown[leading[0]] = Option(Library | None, known[leading[0]].default, _CRYSTALS)

    def decorate(function: Callable[..., T_co]) -> Any:
        def checked(*args: Any, **options: Any) -> T_co:
            for name in sorted(options.keys() - known.keys()):
                near = "".join(f" Did you mean {n}?" for n in get_close_matches(name, known, 1))
                raise TypeError(f"{function.__name__}() has no option '{name}'.{near}")
            with _threads_restored():
                return function(*args, **{name: as_text(v) for name, v in options.items()})

        declare_options(checked, function, shown, len(leading))
        return checked

    return decorate


@contextmanager
def _threads_restored() -> Iterator[None]:
    """The stages give each of their threads one of torch's, which must not outlast them."""
    before = sys.modules["torch"].get_num_threads() if "torch" in sys.modules else n_cores()
    try:
        yield
    finally:
        if "torch" in sys.modules:
            use_threads(before)


@_with_options_of(ScreenRequest, "library")
def screen(library: Library | None = None, **options: Any) -> Screening:
    """Score and rank a library, and publish the run in the workspace's database.

    Nothing is trained unless `source` or `properties` is given. With neither, nor `models`, the
    default model scores the library. `force_field` may also be an ASE calculator.
    """
    asked = {name for name, value in options.items() if name != "force_field" and value}
    if library is None and not asked & {"source", "systems"}:
        raise MatformerError("There is nothing to screen. Give a library, or systems.")
    if not asked & {"source", "systems", "properties", "models"}:
        options["models"] = AUTO
    is_named = isinstance(options.get("force_field", ""), str)
    calculator = None if is_named else options.pop("force_field")
    request, steps = ScreenRequest(**options), PLAIN_STEPS
    workspace = Workspace(request.workspace)
    if library is not None:
        names, steps = named_sources(library, workspace)
        request = replace(request, library=names)
    if request.train_deployment and has_server():
        from flows.runtime.dispatch import run_side_by_side

        steps = replace(steps, send_training=run_side_by_side)
    return Screening(workspace, run_screening(request, replace(steps, calculator=calculator)))


@_with_options_of(TrainRequest, "source", "target")
def train(
    source: Library = TrainRequest.source, target: str = TrainRequest.target, **options: Any
) -> TrainedModel:
    """Train a model, and put it in service in the workspace if it is no worse.

    Structures in memory bring their labels in ASE's `info` or pymatgen's `properties`.
    """
    request = TrainRequest(target=target, **options)
    workspace = Workspace(request.workspace)
    names, steps = named_sources(source, workspace)
    if len(names) > 1:
        raise MatformerError("A model learns from one source. Put the files in one folder.")
    outcome = run_training(replace(request, source=names[0]), steps).outcome
    folder = version_folder(workspace, outcome.trained or outcome.in_service or "")
    return TrainedModel(**outcome.model_dump(), folder=folder)


def generate(
    systems: str | Sequence[str],
    *,
    prototypes: str | Path | None = None,
    limit: int | None = None,
    subsystems: bool = False,
    max_atoms: int = DEFAULT_MAX_ATOMS,
    output: str | Path | None = None,
    workspace: str | Path | None = None,
) -> pl.DataFrame:
    """Put each system's elements on known structure types. `screen` takes the table as it is.

    Args:
        systems: Such as Li-Fe-O or Li-*-O.
        prototypes: Known crystals to take structure types from; by default the AFLOW set.
        limit: Generate only this many, the likeliest of each system.
        subsystems: Also generate each system's parts, as a hull of `self` needs.
        max_atoms: In a candidate's primitive cell.
        output: A Parquet file in which to keep the library too.
        workspace: Where `prototypes` are kept.
    """
    patterns = [systems] if isinstance(systems, str) else list(systems)
    order = GenerationOrder(patterns, as_text(prototypes), limit, subsystems, max_atoms)
    with TemporaryDirectory() as scratch:
        path = Path(output or Path(scratch) / "library.parquet").expanduser()
        generate_file(Workspace(workspace), order, path)
        with path.open("rb") as file:
            return pl.read_parquet(file)


def sql(query: str, *, workspace: str | Path | None = None) -> pl.DataFrame:
    """The result of a query over every run in the workspace, such as `FROM latest_rankings`."""
    with run_query(Workspace(workspace), query) as result:
        return pl.DataFrame() if result is None else result.pl()


def models(*, every_version: bool = False, workspace: str | Path | None = None) -> pl.DataFrame:
    """The bundled models and those in service in the workspace, with their held-out errors."""
    return pl.DataFrame(list_models(Workspace(workspace), every_version), infer_schema_length=None)
