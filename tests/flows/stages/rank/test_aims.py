import numpy as np
import polars as pl
import pytest
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st

import matformer
from flows.stages.rank.aims import pareto_front
from tests.own_samples import SALT


@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=1, max_size=30))
def test_the_front_is_what_nothing_beats(points):
    points = np.array(points, float)
    beaten = [((points >= p).all(axis=1) & (points > p).any(axis=1)).any() for p in points]
    assert pareto_front(points).tolist() == [not each for each in beaten]


def test_a_range_orders_the_list_by_a_chance_that_fits_the_intervals(workspace, library):
    asked = {
        "models": ["jarvis-formation-energy", "jarvis-band-gap"],
        "min_ewt": 0,
        "workspace": workspace.root,
    }
    run = matformer.screen(
        library, hull="self", ranges="band_gap=1:4", aims=["max:band_gap", "min:value"], **asked
    )
    ranked = run.rankings.join(
        run.predictions.filter(property="band_gap"), on="id", suffix="_gap", maintain_order="left"
    )
    assert (ranked["p_stable"] * ranked["p_in_range"]).drop_nulls().is_sorted(descending=True)
    inside = ranked.filter(pl.col("lower_gap") > 1, pl.col("upper_gap") < 4)
    assert len(inside) and inside["p_in_range"].min() >= 0.9
    assert ranked.filter(pl.col("upper_gap") < 1)["p_in_range"].max() <= 0.1
    assert (ranked["p_metal"] + ranked["p_in_range"]).max() <= 1
    assert ranked.filter("pareto")["band_gap"].max() == ranked["band_gap"].max()


def test_a_gap_model_tells_a_metal():
    copper, salt = matformer.load("mp-band-gap").predict([bulk("Cu"), SALT])["p_metal"]
    assert copper > 0.9 and salt < 0.05


@pytest.mark.parametrize(
    ("options", "told"),
    [
        (["--range", "formation_energy=2:1"], "is not a range"),
        (["--range", "gap=1:2"], "Choose from: formation_energy"),
        (["--aim", "max:value"], "two or three aims"),
        (["--aim", "max:value", "--aim", "min:x; DROP"], "--aim names"),
    ],
)
def test_a_mistake_is_named(command, library, options, told):
    done = command("screen", library, *options)
    assert (done.code, told in done.err) == (1, True)
