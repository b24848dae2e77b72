import polars as pl

from flows.messages import to_standard_error
from flows.stages.requests import CalculateRequest, RelaxRequest
from flows.terminal.ending import lines_of
from flows.terminal.on_files import of_calculating, of_relaxing


def text_of(ending):
    return [line.plain for line in lines_of(ending, (), 100)]


def squeezed(lines):
    return [" ".join(line.split()) for line in lines]


def test_relaxing_shows_the_first_rows_and_only_their_warnings():
    energies = {"formation_energy": -1.0, "lower": -1.1, "upper": -0.9, "volume_change": 0.031}
    table = pl.DataFrame({"id": [f"c{n}" for n in range(40)]}).with_columns(
        **energies,
        **{name: pl.lit(text) for name, text in (("formula", "NaCl"), ("force_field", "mine"))},
        ending=pl.lit("converged"),
        message=pl.when(pl.col("id").is_in(["c1", "c39"])).then(pl.lit("It is odd.")),
    )
    request = RelaxRequest(output="out.parquet")
    brief, whole = (text_of(of_relaxing(table, request, verbose)) for verbose in (False, True))
    assert brief[0] == "Relaxed 40 with mine: 40 converged. The results are in out.parquet."
    assert "c0 NaCl -1.000 -1.100 to -0.900 converged +3.1%" in squeezed(brief)
    assert "Warning: c1: It is odd." in brief and "Warning: c39: It is odd." not in brief
    assert any(line.startswith("c39 ") for line in whole)


def test_calculating_tells_why_a_crystal_has_no_energy():
    table = pl.DataFrame(
        {
            "id": ["a", "b"],
            "formula": ["LiAl", None],
            "formation_energy": [-0.18, None],
            "e_above_hull": [0.012, None],
            "e_above_hull_strict": [0.012, None],
            "reaction": ["Li + Al", None],
            "message": [None, "It did not converge."],
            "mended": [None, None],
        }
    )
    with to_standard_error():
        lines = text_of(of_calculating(table, CalculateRequest(), False))
    assert "placed 1 of 2" in lines[0]
    assert "Warning: No DFT energy for b. It did not converge." in lines
    assert "a LiAl -0.180 0.012 Li + Al" in squeezed(lines)
