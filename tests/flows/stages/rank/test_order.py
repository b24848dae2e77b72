import pytest

from tests.libraries import column, query, screen

MODELS = ["jarvis-formation-energy", "jarvis-band-gap"]


@pytest.mark.parametrize("limits", ["0.5:3", "0.5:"])
def test_a_range_still_counts_under_the_users_own_order(workspace, library, limits):
    asked = {"models": MODELS, "ranges": f"band_gap={limits}"}
    run = screen(workspace, library, order_by="value DESC", **asked)
    rows = query(workspace, "SELECT band_gap, value FROM latest_rankings")
    highest = float(limits.partition(":")[2] or "inf")
    keys = [(0.5 <= gap <= highest, value) for gap, value in rows]
    assert keys == sorted(keys, reverse=True) and keys[0][0] and not keys[-1][0]
    assert (run.settings.order.by, run.settings.order.tiers) == ("user", ["in_range"])

    screen(workspace, library, order_by="p_in_range", **asked)
    chances = column(workspace, "SELECT p_in_range FROM latest_rankings WHERE p_in_range >= 0")
    assert chances == sorted(chances)


def test_the_users_keys_are_never_taken_for_a_default(workspace, library):
    run = screen(workspace, library, models=MODELS, order_by="value")
    assert (run.settings.order.by, run.settings.order.tiers) == ("user", [])
    run = screen(workspace, library, models=MODELS)
    assert (run.settings.order.by, run.settings.order_by) == ("value", None)


def test_a_formula_that_the_hull_has_stable_is_sure_to_have_a_stable_form(workspace, library):
    screen(workspace, library, hull=library)
    rows = query(workspace, "SELECT DISTINCT e_above_hull = 0, p_formula_stable FROM rankings")
    assert (True, 1.0) in rows and set(rows) <= {(True, 1.0), (False, 0.0)}
