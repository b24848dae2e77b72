import pytest

import matformer
from storage.disk.runs import find_run
from tests.own_samples import SALT, layered, write_hull

pytestmark = pytest.mark.slow


def test_bands_voltage_window_and_front_are_drawn(show, workspace, tmp_path):
    run = matformer.screen(
        {"<b>cathode": layered(), "salt": SALT},
        models=["mp-gga-formation-energy", "mp-band-gap"],
        hull=write_hull(tmp_path / "hull.csv"),
        checks=["phonons", "voltage:Li", "window:Li"],
        aims=["max:band_gap", "min:e_above_hull"],
        min_ewt=0,
        workspace=workspace.root,
    )
    page = show(workspace, find_run(workspace))
    bands = page.locator("#checks svg[aria-label='Phonon bands']")
    assert sorted(each.locator(".band").count() for each in bands.all()) == [6, 12]
    assert page.locator("#checks .plateau").count() == 1
    assert page.locator("#checks .span:not(.beyond)").count() == 2
    assert page.locator("#checks .band").first.bounding_box()["width"] > 100
    voltage = run.rankings["voltage"].max()
    assert f"From TiS₂ to LiTiS₂: {voltage:.2f} V" in page.locator("#checks").inner_text()
    assert page.locator("#pareto circle.below").count() == run.rankings["pareto"].sum() > 0
