"""Labels that are written as text, labels with nothing to learn, and models that learn nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flows.stages.train.guessing import compare_with_guess
from flows.stages.train.labels import Labels
from matformer.errors import MatformerError
from matformer.properties import Property, class_property
from matformer.trust.calibration import fit_class_calibration
from storage.intake.sources import fetch_source
from tests.libraries import train, write_library


@pytest.fixture
def labels_of(workspace, tmp_path, rows):
    def labels(cells, name="y"):
        pairs = enumerate(zip(rows, cells, strict=False))
        labelled = [row | {"id": f"r{n}", name: cell} for n, (row, cell) in pairs]
        source = fetch_source(workspace, write_library(tmp_path / "a.parquet", labelled, [name]))
        return Labels(workspace, source, name, task="auto")

    return labels


@pytest.mark.parametrize(
    ("cells", "values", "told"),
    [
        (["0,5", "failed", "1,250", "n/a"], [0.5, 1.25], "'failed' in row r1"),
        (["1.5 eV", "−2eV", "2.52(3) eV", "3 ± 0.1 eV"], [-2, 1.5, 2.52, 3], ""),
        (["1,234.5", "2,000", "1e-3", "<0.1"], [0.001, 1234.5, 2000], "'<0.1' in row r3"),
        (["1.5", "2.5", "300 meV"], [1.5, 2.5], "'300 meV' in row r2"),
        ([f"{n}K" for n in range(30)], list(range(30)), ""),
    ],
)
def test_numbers_are_read_however_they_are_written(labels_of, caplog, cells, values, told):
    labels = labels_of(cells)
    assert not labels.property.classes
    assert sorted(labels.crystals()[1]) == values
    assert told in caplog.text if told else "left out" not in caplog.text


def test_words_that_start_with_a_digit_are_classes(labels_of):
    assert labels_of(["2D", "3D", "0D", "3D"]).property.classes == ("0D", "2D", "3D")


@pytest.mark.parametrize(
    ("name", "cells", "words"),
    [
        ("y", ["1.5 eV", "2.5 eV", "300 meV"], "mixes units: eV in row r0, and meV in row r2"),
        ("band_gap", ["150 meV", "300 meV"], "is in meV, but band_gap is in eV"),
        ("y", ["1,234", "2,345", "failed"], "decimals or thousands"),
        ("y", [f"about {n}" for n in range(30)], "neither numbers nor classes"),
    ],
)
def test_what_is_open_is_refused(labels_of, name, cells, words):
    with pytest.raises(MatformerError, match=words):
        labels_of(cells, name)


@pytest.mark.parametrize(("name", "count"), [("train-one-word.csv", 59), ("train-units.csv", 60)])
def test_tables_as_people_type_them(shared, workspace, name, count):
    source = fetch_source(workspace, str(shared / "faults" / name))
    labels = Labels(workspace, source, "y", task="auto")
    assert (labels.property.classes, labels.count().n_labelled) == ((), count)
    assert labels.crystals()[1].min() == 0.05


def test_constant_labels_are_refused(shared, workspace):
    with pytest.raises(MatformerError, match=r"Every label .* is the same \(2.5\)"):
        train(workspace, str(shared / "faults" / "train-constant.csv"), "y")


def test_a_model_of_noise_comes_with_a_warning(workspace, tmp_path, rows, caplog):
    noise = np.random.default_rng(0).normal(size=80)
    small = (row for row in rows if len(row["numbers"]) <= 4)
    labelled = [row | {"y": y} for row, y in zip(small, noise, strict=False)]
    outcome = train(workspace, write_library(tmp_path / "a.parquet", labelled, ["y"]), "y")
    assert "no better than guessing" in outcome.message
    assert "that of the median label" in caplog.text


@pytest.mark.parametrize(
    ("quantity", "error", "words"),
    [
        (Property(name="y"), 0.1, ""),
        (Property(name="y"), 0.24, "guessing, within chance"),
        (Property(name="y"), 0.3, "guessing: its held-out MAE is 0.3, and that of the median"),
        (class_property("y", "ab"), 0.1, ""),
        (class_property("y", "ab"), 0.25, "accuracy is 75.0%, and that of the commonest class 75"),
    ],
)
def test_a_model_has_to_beat_the_guess_by_more_than_chance(quantity, error, words):
    labels = np.array([0.0, 0, 0, 1] * 25)
    caution = compare_with_guess(quantity, error, labels, labels)
    assert words in caution if words else caution == ""


@given(st.lists(st.tuples(st.floats(-8, 0), st.booleans()), min_size=1), st.integers(2, 9))
def test_the_chosen_class_has_at_least_an_even_share(held_out, n_classes):
    against, is_wrong = np.array(held_out, dtype=float).T
    calibration = fit_class_calibration(against, is_wrong)
    chances = calibration.chance_right(np.linspace(-9, 0, 10), n_classes)
    assert ((1 / n_classes <= chances) & (chances < 1)).all()
