"""A check's drawing and its caption say the same."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flows.report.check_plots import SAME_FREQUENCY, band_drawing


def drawn(band, lowest):
    """The caption, and by each kind of line the lowest frequency that it reaches in the plot."""
    path = {"distances": list(range(len(band))), "frequencies": [band, [8.0] * len(band)]}
    path |= {"ticks": [0, len(band) - 1], "labels": ["Γ", "X"]}
    details = {"bands": path, "n_supercell_atoms": 64, "wave_vector": [0.5, 0.25, 0]}
    row = {"min_frequency": lowest, "dynamically_stable": lowest >= -0.3}
    plot, caption = band_drawing(row, details)
    (_, zero), (_, one), depths = plot.at(0, 0), plot.at(0, 1), {}
    for points, kind in re.findall(r'points="([^"]*)" class="([^"]*)"', plot.__html__()):
        pixels = np.array([float(point.split(",")[1]) for point in points.split()])
        depths[kind] = min(depths.get(kind, np.inf), ((pixels - zero) / (one - zero)).min())
    return caption, depths


def test_a_dip_that_only_interpolation_has_is_dashed_and_named():
    caption, depths = drawn([0, -1, 2, 3], lowest=0)
    assert depths["band unconfirmed"] == pytest.approx(-1, abs=0.01) and depths["band"] > -0.06
    assert "The dashed parts reach −1.00 THz" in caption and "supercell of 64 atoms" in caption
    assert "only a larger one can rule out" in caption


def test_an_imaginary_mode_off_the_path_is_drawn_and_explained():
    caption, depths = drawn([0, 1, 2, 3], lowest=-2)
    assert depths["lowest"] == pytest.approx(-2, abs=0.01) and "band unconfirmed" not in depths
    assert "dynamically unstable" in caption and "(0.50, 0.25, 0.00), is off this path" in caption


@given(st.lists(st.integers(-300, 300), min_size=1, max_size=8), st.integers(-300, 0))
def test_no_solid_band_lies_below_the_lowest_frequency_of_the_caption(hundredths, lowest):
    caption, depths = drawn([0, *(each / 100 for each in hundredths)], lowest / 100)
    assert depths["band"] >= lowest / 100 - SAME_FREQUENCY - 0.01
    assert ("dashed" in caption) == ("band unconfirmed" in depths)
    assert ("orange line" in caption) == ("lowest" in depths)
    assert ("No imaginary mode" in caption) == ("lowest" not in depths)
