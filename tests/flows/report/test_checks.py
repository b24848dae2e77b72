"""The cards of relaxed and checked crystals, in a browser."""

import pytest

import matformer
from storage.disk.runs import find_run
from tests.own_samples import SALT, layered, write_hull

pytestmark = pytest.mark.slow


def test_a_card_has_its_checks_and_its_relaxation(show, workspace, tmp_path):
    run = matformer.screen(
        {"<b>cathode": layered(), "salt": SALT},
        models=["mp-gga-formation-energy", "mp-band-gap"],
        hull=write_hull(tmp_path / "hull.csv"),
        checks=["phonons", "voltage:Li", "window:Li"],
        aims=["max:band_gap", "min:e_above_hull"],
        relax=2,
        min_ewt=0,
        workspace=workspace.root,
    )
    page = show(workspace, find_run(workspace))
    assert page.locator("#pareto circle.below").count() == run.rankings["pareto"].sum() > 0
    assert page.locator("#relaxing svg").first.locator("circle").count() == 2
    assert (page.input_value("#y"), page.input_value("#x")) == ("band_gap", "e_above_hull")

    page.locator("#short-list").get_by_role("button", name="LiTiS₂").click()
    card = page.locator("dialog .card")
    bands = card.get_by_label("Phonon bands").locator(".band")
    assert bands.count() >= 12 and bands.last.bounding_box()["width"] > 100
    assert card.locator(".plateau").count() == card.locator(".span:not(.beyond)").count() == 1
    [row] = run.rankings.filter(id="<b>cathode").join(run.relaxations, on="id").to_dicts()
    words = card.inner_text().replace("−", "-")
    assert f"From TiS₂ to LiTiS₂: {row['voltage']:.2f} V" in words
    assert f"changed its volume by {row['volume_change']:+.1%}" in words
    assert f"by the force field {row['force_field']} and" in words and "by mp-band-gap" in words
