"""The report's crystals and its account of relaxing, in a browser."""

import json

import numpy as np
import pytest

import matformer
from matformer.trained.catalogue import GGA_UNRELAXED_MODEL
from tests.libraries import query, screen

pytestmark = pytest.mark.slow


@pytest.fixture
def relaxed(workspace, tmp_path, shared):
    path, hull = tmp_path / "guesses.parquet", str(shared / "data/mp_2022_hull.parquet")
    matformer.generate("Mg-Al-O", limit=60, max_atoms=10, output=path)
    models = [GGA_UNRELAXED_MODEL, "mp-band-gap"]
    return screen(workspace, str(path), models=models, hull=hull, relax=10)


def pixels(canvas):
    return canvas.evaluate("canvas => canvas.toDataURL()")


def test_the_top_is_drawn_turns_and_shows_what_relaxing_changed(show, workspace, relaxed):
    page = show(workspace, relaxed)
    figure = page.locator("figure.crystal").first
    guess, cell = figure.locator("canvas").all()
    [(lattice, change)] = query(
        workspace,
        "SELECT lattice, volume_change FROM relaxations JOIN rankings USING (id) WHERE rank = 1",
    )
    corners = np.array(json.loads(cell.get_attribute("data-view"))["corners"])
    n_cells = abs(
        np.linalg.det(corners[[1, 2, 4]] - corners[0]) / np.linalg.det(np.reshape(lattice, (3, 3)))
    )
    assert min(abs(n_cells - n) for n in (1, 2, 3, 4)) < 0.05
    assert f"{abs(change):.1%}" in figure.locator("figcaption").inner_text()
    painted = "c => c.getContext('2d').getImageData(0, 0, 480, 480).data.filter(Boolean).length"
    assert cell.evaluate(painted) > 2000

    before = [pixels(guess), pixels(cell)]
    cell.focus()
    page.keyboard.press("ArrowLeft")
    assert pixels(guess) != before[0] and pixels(cell) != before[1]
    turned, box = pixels(guess), cell.bounding_box()
    page.mouse.move(box["x"] + 20, box["y"] + 20)
    assert pixels(guess) == turned
    page.mouse.down()
    page.mouse.move(box["x"] + 70, box["y"] + 40, steps=3)
    page.mouse.up()
    assert pixels(guess) != turned

    [(n_checked,)] = query(workspace, "SELECT count(*) FROM rankings WHERE relaxed")
    assert page.locator("#relaxing svg").first.locator("circle").count() == n_checked
    story = " ".join(page.locator("#story").inner_text().split())
    assert story.startswith("60 crystals were scored")
    assert f" then relaxed 10 of the best. That left {n_checked} checked" in story
