from dataclasses import dataclass
from typing import Annotated

import pytest
import typer
from typer.testing import CliRunner

from flows.cli import app
from flows.cli.from_requests import PATHS, with_flags_of
from flows.stages.requests import Names, RelaxRequest

# As they were released.
FLAGS = {
    "screen": "--model --ewt-threshold --min-ewt --where --order-by --hull --hull-column "
    "--precision --device --dask-scheduler --workspace --relax --force-field --prefect --orderings "
    "--known --check --check-top --dft --dft-full --dft-set --dft-time-limit --range --aim",
    "generate": "--output -o --prototypes --limit --subsystems --max-atoms --workspace --from "
    "--replace --exclude",
    "search": "--output -o --relax --prototypes --hull --hull-column --sift --max-atoms --exclude "
    "--seed --force-field --device --dask-scheduler --workspace",
    "relax": "--output -o --force-field --device --dask-scheduler --workspace --orderings "
    "--keep-cell",
    "check": "--check --output -o --hull --hull-column --force-field --orderings --device "
    "--dask-scheduler --workspace",
    "calculate": "--hull --output -o --hull-column --known --full --set --time-limit --force-field "
    "--orderings --device --dask-scheduler --workspace",
    "train": "--target --name --preset --epochs --split-column --init --task --unrelaxed --graph "
    "--pattern --no-pattern --device --seed --energy-scale --dask-scheduler --workspace --prefect "
    "--orderings --devices",
}


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_released_flags(name):
    options = typer.main.get_command(app).commands[name].params
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    assert set(FLAGS[name].split()) <= flags


def test_a_new_field_of_a_request_is_a_flag():
    @dataclass(frozen=True)
    class Wider(RelaxRequest):
        n_shakes: Annotated[int, "How often to shake."] = 2
        colour: Annotated[Names, "Any colours."] = None

    requests, own = [], typer.Typer()

    @own.command()
    @with_flags_of(Wider, PATHS, required=["library"])
    def wider(options):
        requests.append(Wider(**options))

    assert "How often to shake." in CliRunner().invoke(own, ["--help"]).output
    CliRunner().invoke(own, ["a", "b", "--n-shakes", "5", "--colour", "red", "--colour", "blue"])
    wider(["c"], keep_cell=True)
    assert requests == [
        Wider(["a", "b"], n_shakes=5, colour=["red", "blue"]),
        Wider(["c"], None, True),
    ]
