"""The table, its plot and its downloads, used in a browser as a reader would."""

import csv
import zipfile

import numpy as np
import pytest
from pymatgen.core import Composition

import matformer
from storage.disk.spreadsheets import as_cell
from tests.flows.report.reading import MARKUP, numbers_in, table_of
from tests.libraries import column, query, screen, wait_until, write_library

pytestmark = pytest.mark.slow


def wait_for(page, condition, argument=None):
    """Playwright's own way polls with `eval`, which the page's policy forbids."""
    wait_until(lambda: page.evaluate(condition, argument), condition, seconds=60)


def listed(page):
    """The ranks in the table, through all its pages."""
    ranks = []
    while True:
        ranks += [int(cell[0]) for cell in table_of(page, "#table")["rank"]]
        if page.get_attribute("#next-page", "aria-disabled") == "true":
            return ranks
        page.click("#next-page")


def assert_shown(page, workspace, condition):
    """The table and the plot both have exactly the rows that meet it."""
    ranks = column(workspace, f"SELECT rank FROM latest_rankings WHERE {condition} ORDER BY rank")
    assert listed(page) == ranks != []
    wait_for(
        page,
        "ranks => `${byId('plot').data[1].customdata.map(n => n + 1).reverse()}` == `${ranks}`",
        ranks,
    )


def downloaded(page, button):
    with page.expect_download() as waiting:
        button.click()
    return waiting.value


def test_search_elements_and_ranges_narrow_the_table_and_the_plot(show, full):
    workspace, page = full[0], show(*full)
    assert_shown(page, workspace, "true")
    page.fill("#search", "O4Ti2")
    assert_shown(page, workspace, "formula = 'TiO2'")
    page.fill("#search", "known crystal")
    assert_shown(page, workspace, "known")
    page.get_by_role("button", name="Clear the filters").click()
    page.fill("#with", "ti, O")
    page.fill("#without", "P")
    oxides = "formula LIKE '%Ti%O%' AND formula NOT LIKE '%P%'"
    assert_shown(page, workspace, oxides)
    page.get_by_label("From", exact=True).fill("0.01")
    page.get_by_role("button", name="Add a range").click()
    page.get_by_label("Filter by").last.select_option("p_stable")
    page.get_by_label("To", exact=True).last.fill("10")
    assert_shown(page, workspace, f"{oxides} AND e_above_hull >= 0.01 AND p_stable <= 0.1")
    page.fill("#with", "Xe")
    assert listed(page) == [] and "contains Xe" in page.inner_text("#filters")
    assert page.is_disabled("#save-csv")


def test_a_heading_sorts_by_value_and_then_the_other_way(show, full):
    page = show(*full)
    for name, label in (("formation_energy", "Formation energy"), ("rank", "Rank")):
        for way in ("ASC", "DESC"):
            page.locator("#table thead").get_by_role("button", name=label).click()
            order = f"SELECT rank FROM latest_rankings ORDER BY {name} {way}, rank"
            assert listed(page) == column(full[0], order)


def test_the_plot_takes_the_readers_axes_a_box_and_a_click(show, full):
    workspace, page = full[0], show(*full)
    page.select_option("#x", "rank")
    page.select_option("#y", "formation_energy")
    drawn = page.evaluate("[byId('plot').data[1].x, byId('plot').data[1].y]")
    ranked = query(workspace, "SELECT rank, value FROM latest_rankings ORDER BY rank DESC")
    assert list(zip(*drawn, strict=True)) == ranked

    page.locator("#plot").scroll_into_view_if_needed()
    best = page.locator("#plot .point").last.bounding_box()
    page.mouse.move(best["x"] + 3, best["y"] + 3)
    page.wait_for_selector("#plot .hovertext")
    page.mouse.click(best["x"] + 3, best["y"] + 3)
    assert page.inner_text("dialog h3").startswith("#1 ")
    page.keyboard.press("Escape")

    area = page.locator("#plot .nsewdrag").bounding_box()
    page.mouse.move(area["x"] + 0.3 * area["width"], area["y"] + 0.2 * area["height"])
    page.mouse.down()
    page.mouse.move(area["x"] + 0.6 * area["width"], area["y"] + 0.98 * area["height"], steps=4)
    page.mouse.up()
    wait_for(page, "byId('ranges').children.length == 3")
    ends = page.locator("#ranges input").evaluate_all("all => all.slice(2).map(each => each.value)")
    assert_shown(
        page, workspace, "rank BETWEEN {} AND {} AND value BETWEEN {} AND {}".format(*ends)
    )
    assert numbers_in(page.inner_text("#count"))[0] < len(ranked) / 2


def test_downloads_hold_the_selection_and_hostile_ids_stay_text(show, workspace, tmp_path, rows):

    ids = [
        "=1+1",
        " -2",
        "@a",
        "../../x",
        'a,"b"',
        MARKUP,
        "＝cmd",
        "data_x\n_cell_length_a 1",
        "é",
    ]
    crystals = [row | {"id": id} for id, row in zip(ids, rows, strict=False)]
    mirrored = np.reshape(crystals[0]["lattice"], (3, 3)) * [[1], [1], [-1]]
    crystals[0]["lattice"] = mirrored.ravel().tolist()
    page = show(workspace, screen(workspace, write_library(tmp_path / "a.parquet", crystals)))
    ranked = query(workspace, "SELECT id, formula, value, upper FROM latest_rankings")

    with downloaded(page, page.locator("#save-csv")).path().open(encoding="utf-8-sig") as file:
        saved = list(csv.DictReader(file))
    assert len(saved) == len(ids)
    for row, (id, formula, value, upper) in zip(saved, ranked, strict=True):
        assert (row["id"], row["formula"]) == (as_cell(id.replace("\n", "\\n")), formula)
        assert float(row["formation_energy"]) == value
        assert float(row["formation_energy_upper"]) == pytest.approx(upper, abs=1e-6)

    downloaded(page, page.locator("#save-cifs")).save_as(archive := tmp_path / "cifs.zip")
    with zipfile.ZipFile(archive) as opened:
        assert opened.testzip() is None and not any("/" in name for name in opened.namelist())
    again = matformer.screen(archive, min_ewt=0, hull=[], workspace=tmp_path / "again").rankings
    assert again["formula"].to_list() == [row[1] for row in ranked]
    assert again["value"].to_list() == pytest.approx([row[2] for row in ranked], abs=1e-3)

    page.locator("#table input").nth(2).check()
    with zipfile.ZipFile(downloaded(page, page.locator("#save-cifs")).path()) as opened:
        [name] = opened.namelist()
        text = opened.read(name).decode()
    assert name.startswith("0003-") and all(f" {e} " in text for e in Composition(ranked[2][1]))
    page.locator("#table .name").nth(2).click()
    single = downloaded(page, page.get_by_role("button", name="Download CIF", exact=True))
    assert (single.suggested_filename, single.path().read_text()) == (name, text)


def test_the_keyboard_alone_searches_opens_and_compares(show, full):
    page = show(*full, unfolded=False)

    def tab_to(selector):
        for _ in range(80):
            page.keyboard.press("Tab")
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                return
        pytest.fail(f"Tab never reached {selector}.")

    tab_to("#short-list .name")
    page.keyboard.press("Enter")
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Enter")
    assert page.inner_text("dialog h3").startswith("#2 ")
    page.keyboard.press("Escape")
    assert page.evaluate("document.activeElement.matches('#short-list .name')")
    tab_to("#search")
    page.keyboard.type("TiO2\n")
    for _ in range(2):
        tab_to("#table input")
        page.keyboard.press("Space")
    while not page.evaluate("document.activeElement.id == 'compare'"):
        page.keyboard.press("Shift+Tab")
    page.keyboard.press("Enter")
    assert [text.split()[1] for text in page.locator("dialog h3").all_inner_texts()] == ["TiO₂"] * 2


@pytest.mark.parametrize(("width", "height"), [(1366, 768), (390, 844)], ids=["laptop", "phone"])
def test_the_answer_is_on_the_first_screen_and_nothing_is_too_wide(show, full, width, height):
    page = show(*full)
    page.set_viewport_size({"width": width, "height": height})
    assert page.locator("#short-list tbody tr").nth(2).bounding_box()["y"] < height - 50
    wait_for(page, "document.documentElement.scrollWidth <= innerWidth")
    page.fill("#search", MARKUP)
    page.locator("#table .name").first.click()
    assert page.locator("dialog").evaluate("each => each.scrollWidth <= each.clientWidth")
