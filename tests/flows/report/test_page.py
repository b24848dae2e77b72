"""The report in a browser, against the published tables and pymatgen's phase diagrams."""

import json
import re
import shutil
from itertools import combinations

import numpy as np
import pytest
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.core import Composition

from flows.report import facts, write_report
from flows.stages.pruning import delete_waste, find_waste
from matformer.trained.card import read_card
from storage.disk.registry import version_folder
from storage.disk.reports import report_files
from tests.flows.report.reading import MARKUP, numbers_in, table_of
from tests.libraries import (
    ENERGY,
    GAP,
    column,
    query,
    scaled,
    screen,
    train,
    write_library,
)

pytestmark = pytest.mark.slow


def ticks_of(plot):
    """Pixels to values as a reader would take them, from the numbers along each axis."""

    def line(selector, attribute):
        ticks = plot.locator(selector).evaluate_all(
            f"ticks => ticks.map(t => [+t.getAttribute('{attribute}'), t.textContent])"
        )
        pixels, texts = zip(*ticks, strict=True)
        return np.poly1d(np.polyfit(pixels, numbers_in(*texts), 1))

    return line(".tick.middle", "x"), line(".tick.end", "y")


def marks_of(plot, selector):
    return plot.locator(selector).evaluate_all(
        "marks => marks.map(m => [m.cx.baseVal.value, m.cy.baseVal.value, m.textContent])"
    )


def points_of(line):
    return np.reshape(numbers_in(line.get_attribute("points").replace(",", " ")), (-1, 2))


def diagram_of(elements, crystals):
    entries = [PDEntry(symbol, 0) for symbol in elements]
    for row in crystals:
        formula = Composition({n: row["numbers"].count(n) for n in set(row["numbers"])})
        if formula.chemical_system_set <= set(elements):
            entries.append(PDEntry(formula, row[ENERGY] * len(row["numbers"])))
    return PhaseDiagram(entries)


def test_the_funnel_and_the_short_list_are_the_published_ones(show, full):
    workspace, run = full
    page = show(*full)
    steps = table_of(page, "#funnel")
    assert all(step.removed for step in run.funnel)
    assert steps["Change"][1:] == [[f"{step.removed} removed"] for step in run.funnel]
    assert steps["Left"][1:] == [[str(step.left)] for step in run.funnel]
    assert table_of(page, "#rejections")["Reason"] == [["no_lattice"]]

    ranked = query(
        workspace,
        """SELECT e_above_hull, 100 * p_stable, known, p.value, p.lower, p.upper, in_domain
           FROM latest_rankings r JOIN predictions p USING (id)
           WHERE property = 'bulk_modulus' ORDER BY rank""",
    )
    for selector, n_rows in (("#short-list", 10), ("#table", 25)):
        shown = table_of(page, selector)
        assert len(shown["rank"]) == n_rows
        for n, (distance, chance, known, *modulus, in_domain) in enumerate(ranked[:n_rows]):
            assert numbers_in(*shown["e_above_hull"][n])[0] == pytest.approx(distance, abs=5.1e-4)
            assert numbers_in(*shown["p_stable"][n]) == pytest.approx([chance], abs=1)
            assert (shown["novelty"][n][0] == "known crystal") == known
            expected = modulus if in_domain else modulus[:1]
            assert numbers_in(*shown["bulk_modulus"][n]) == pytest.approx(expected, abs=0.51)


def test_the_users_text_stays_text(show, full):
    page = show(*full)
    assert "From <b>library.parquet." in page.locator("#question").inner_text()
    for part in ("#table", "#rejections", "#hulls"):
        assert MARKUP in page.locator(part).text_content()
    page.fill("#search", MARKUP)
    page.locator("#table .name").first.click()
    assert MARKUP in page.locator("dialog .head").inner_text()
    assert page.locator("img").count() == 0 and page.locator("script").count() == 3


def test_a_binary_hull_and_its_candidates_lie_where_the_axes_say(show, full, oxides):
    plot = show(*full).get_by_label("Hull of O-Ti", exact=True)
    (x, y), expected = ticks_of(plot), diagram_of(["O", "Ti"], oxides.known)
    corners = sorted(
        (entry.composition.get_atomic_fraction("Ti"), entry.energy_per_atom)
        for entry in expected.stable_entries
    )
    drawn = [(x(across), y(down)) for across, down in points_of(plot.locator(".hull"))]
    assert len(corners) > 3 and np.array(drawn) == pytest.approx(np.array(corners), abs=2e-3)

    new = "SELECT rank, formula, value FROM latest_rankings WHERE NOT known"
    ranked = {rank: row for rank, *row in query(full[0], new)}
    marks = marks_of(plot, "circle.above, circle.below")
    assert len(marks) > 3
    for across, down, hover in marks:
        formula, value = ranked[numbers_in(hover)[0]]
        share = Composition(formula).get_atomic_fraction("Ti")
        assert (x(across), y(down)) == pytest.approx((share, value), abs=2e-3)


def test_a_ternary_has_the_tie_lines_of_pymatgen(show, full, oxides):
    plot = show(*full).get_by_label("Hull of Li-O-Ti", exact=True)
    marks, digits = marks_of(plot, "circle.phase"), str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")

    def phase_at(point):
        *_, hover = min(marks, key=lambda mark: np.hypot(*(mark[:2] - point)))
        return Composition(re.match(r"\w+", hover.translate(digits))[0]).reduced_formula

    drawn = {frozenset(map(phase_at, points_of(tie))) for tie in plot.locator(".tie").all()}
    expected = diagram_of(["Li", "O", "Ti"], oxides.known)
    names = [entry.composition.reduced_formula for entry in expected.qhull_entries]
    pairs = (pair for facet in expected.facets for pair in combinations(facet, 2))
    assert len(drawn) > 10 and drawn == {frozenset(names[n] for n in pair) for pair in pairs}


def test_four_elements_get_a_true_section(show, full, oxides):
    plot = show(*full).get_by_label("Hull of Li-O-P-Ti", exact=True)
    (x, y), expected = ticks_of(plot), diagram_of(["Li", "O", "P", "Ti"], oxides.known)
    best = "SELECT formula FROM latest_rankings WHERE formula LIKE 'Li%Ti%P%O%' ORDER BY rank"
    base = Composition(column(full[0], best)[0].rpartition("O")[0]).fractional_composition
    for across, down in points_of(plot.locator(".hull"))[1:-1:7]:
        mixture = base * (1 - x(across)) + Composition({"O": x(across)})
        assert y(down) == pytest.approx(expected.get_hull_energy_per_atom(mixture), abs=5e-3)


@pytest.mark.parametrize("with_source", [False, True], ids=["self", "self and a source"])
def test_a_relative_hull_is_the_one_that_ranked(show, workspace, tmp_path, oxides, with_source):
    binary = [row for row in oxides.new + oxides.known if set(row["numbers"]) == {8, 22}]
    # Known at energies over their predictions, which must then not count.
    raised = [row | {ENERGY: row[ENERGY] + 0.04} for row in binary[::2]]
    sources = [write_library(tmp_path / "known.parquet", raised)] if with_source else []
    library = write_library(tmp_path / "library.parquet", binary)
    page = show(workspace, screen(workspace, library, hull=["self", *sources]))
    assert "It is relative" in page.locator("#cautions").inner_text()
    plot = page.get_by_label("Hull of O-Ti", exact=True)
    (x, y), line = ticks_of(plot), points_of(plot.locator(".hull"))
    for formula, level in query(workspace, "SELECT formula, hull_energy FROM latest_rankings"):
        share = Composition(formula).get_atomic_fraction("Ti")
        assert np.interp(share, x(line[:, 0]), y(line[:, 1])) == pytest.approx(level, abs=4e-3)


def test_the_hull_outlives_its_source_and_else_says_that_it_is_lost(
    show, workspace, tmp_path, oxides
):
    binary = [row for row in oxides.new + oxides.known if set(row["numbers"]) == {8, 22}]
    source = write_library(tmp_path / "known.parquet", binary[5:])
    library = write_library(tmp_path / "library.parquet", binary[:5])
    run = screen(workspace, library, hull=[source])
    first = write_report(workspace, run).read_bytes()
    assert b"Hull of O-Ti" in first

    screen(workspace, library, hull=[write_library(tmp_path / "known.parquet", binary[9:])])
    waste = find_waste(workspace, 2)
    delete_waste(waste, {path for each in waste for path in each.paths})
    assert write_report(workspace, run).read_bytes() == first

    report_files(workspace, run).phases.unlink()
    page = show(workspace, run)
    assert "its sources have changed or gone" in page.locator("#hulls").inner_text()
    assert page.locator("#hulls svg").count() == 1
    assert page.get_by_label("Distance to the hull of O-Ti").locator("circle").count() > 0


def test_the_trade_off_is_that_of_the_predictions(show, full):
    workspace, run = full
    plot = show(*full).get_by_label("Candidates kept")
    usable = "SELECT p_within FROM predictions WHERE property = 'formation_energy' AND in_domain"
    chances, (x, y) = np.array(column(workspace, usable)), ticks_of(plot)
    marks = marks_of(plot, "circle")
    assert len(marks) == 102
    for across, down, hover in marks:
        setting, n_kept, *expected = numbers_in(hover)
        kept = chances[chances >= setting]
        assert n_kept == len(kept)
        assert (x(across), y(down)) == pytest.approx((setting, n_kept), abs=0.01)
        assert expected[:1] == pytest.approx([100 * kept.mean()] if n_kept else [], abs=0.051)
    [(*_, own)] = marks_of(plot, ".own")
    assert numbers_in(own)[:2] == [0.255, run.funnel[2].left]


def test_a_model_is_shown_on_its_test_split_and_on_the_librarys_labels(show, full):
    workspace, run = full
    card = read_card(version_folder(workspace, run.settings.models[1].model_id))
    page = show(*full)
    [on_library] = query(
        workspace,
        """SELECT count(*), avg(abs(log10(value / label))),
                  100 * avg((abs(log10(value / label)) <= threshold)::INTEGER)
           FROM predictions
           WHERE property = 'bulk_modulus' AND label > 0 AND in_domain AND NOT seen_in_training""",
    )
    test, shown = card.metrics["test"], table_of(page, "article:last-child .outcomes")
    parities = page.locator("article").last.get_by_label("Parity").all()
    for n, expected in enumerate([(test.n, test.mae, 100 * test.share_within), on_library]):
        cells = (shown[name][n][0] for name in ("Crystals", "MAE (log10 GPa)", "Observed"))
        assert numbers_in(*cells) == pytest.approx(expected, rel=0.006)
        counts = [numbers_in(text)[0] for text in parities[n].locator("rect").all_text_contents()]
        assert sum(counts) == expected[0]

    plot = page.locator("article").last.get_by_label("Calibration").first
    x, y = ticks_of(plot)
    drawn = [(x(across), y(down)) for across, down, _ in marks_of(plot, "circle")]
    assert drawn == pytest.approx(100 * np.array(card.diagnostics.promises)[:, :2], abs=0.1)


def test_many_labels_are_sampled(show, workspace, tmp_path, rows, monkeypatch):
    monkeypatch.setattr(facts, "MAX_LABELS", 10)
    unseen = [row for row in rows if row["split"] == "test"][:60]
    run = screen(workspace, write_library(tmp_path / "library.parquet", unseen))
    shown = table_of(show(workspace, run), ".outcomes")
    assert shown["Measured on"][1] == ["A sample of this library"]
    assert 0 < int(shown["Crystals"][1][0]) < 30


def test_no_label_lies_on_another_or_outside_its_plot(show, full):
    plots = (
        show(*full)
        .locator("svg.drawing")
        .evaluate_all(
            """plots => plots.map(plot => [plot, ...plot.querySelectorAll('text')].map(each => {
            const box = each.getBoundingClientRect();
            return [box.left + 1, box.top + 2, box.right - 1, box.bottom - 2];
        }))"""
        )
    )
    assert len(plots) > 10
    for frame, *boxes in map(np.array, plots):
        assert all(min(*(box[:2] - frame[:2]), *(frame[2:] - box[2:])) > -2 for box in boxes)
        assert all(max(*(a[:2] - b[2:]), *(b[:2] - a[2:])) > 0 for a, b in combinations(boxes, 2))


def test_a_classifier_has_its_classes_and_a_confusion_matrix(show, workspace, tmp_path, rows):
    kinds = [row | {"kind": MARKUP if row[GAP] else "metal"} for row in rows[:260]]
    trained = train(workspace, write_library(tmp_path / "kinds.parquet", kinds[:200]), "kind")
    library = write_library(tmp_path / "library.parquet", kinds[200:])
    page = show(workspace, screen(workspace, library, models=[trained.name]))
    classes = column(workspace, "SELECT kind FROM latest_rankings")
    assert [cell[0] for cell in table_of(page, "#table")["kind"]] == classes[:25]
    assert "was calibrated on only" in page.locator("#cautions").inner_text()
    pairs = """SELECT count(*) FROM predictions WHERE in_domain AND NOT seen_in_training
               GROUP BY label, value ORDER BY label, value"""
    counts = page.get_by_label("Confusion matrix").last.locator("rect").all_text_contents()
    assert [numbers_in(text)[0] for text in counts] == column(workspace, pairs)
    assert page.locator("img").count() == 0


def test_an_empty_ranking_and_an_older_card_are_explained(show, workspace, tmp_path, rows, library):
    run = screen(workspace, library, min_ewt=1, hull=["self"])
    model = version_folder(workspace, run.settings.models[0].model_id)
    card = json.loads((model / "card.json").read_text())
    (model / "card.json").write_text(json.dumps(card | {"diagnostics": None}))
    page = show(workspace, run)
    assert "No candidate passed every filter" in page.locator("#answer").inner_text()
    assert page.locator("script").count() == 0
    assert "holds no data for plots" in page.locator("#models").inner_text()
    assert "this run: 0" in page.get_by_label("Candidates kept").text_content()

    swollen = write_library(tmp_path / "swollen.parquet", [scaled(rows[0], 2)])
    run = screen(workspace, swollen)
    shutil.rmtree(model)
    text = show(workspace, run).locator("body").inner_text()
    for words in ("has no hull", "No candidate is in the domain", "can no longer be read"):
        assert words in text


def test_a_threshold_that_was_stepped_up_is_a_caution(show, workspace, library):
    run = screen(workspace, library, min_ewt=0.93)
    assert run.settings.stepped_up_from
    caution = show(workspace, run).locator("#cautions").inner_text()
    assert f"stepped up to {run.settings.ewt_threshold:g}" in caution
