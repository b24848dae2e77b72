import json

import pytest

from flows.stages.train.classes import find_classes
from matformer.errors import MatformerError
from storage.disk.registry import resolve_model
from storage.intake.sources import fetch_source
from tests.libraries import GAP, query, screen, train, write_library

KIND = "it's a kind"


def classed(rows):
    def kind(gap):
        return "metal" if gap == 0 else "narrow" if gap < 2 else "wide ' gap"

    return [row | {"is_metal": row[GAP] == 0, KIND: kind(row[GAP])} for row in rows]


@pytest.mark.parametrize(
    ("labels", "task", "classes"),
    [
        ([True, False, None], "auto", ("false", "true")),
        (["TRUE", "False", "true"], "auto", ("false", "true")),
        ([0.0, 1.0, None], "auto", ("0", "1")),
        (["Metal", "metal ", "oxide"], "auto", ("Metal", "oxide")),
        ([10, 2, 1], "auto", ()),
        ([10, 2, 1], "classification", ("1", "2", "10")),
        ([0, 1, 1], "regression", ()),
        (["1.5", "2.5", "failed"], "auto", ()),
    ],
)
def test_a_column_is_taken_for_classes_or_numbers(workspace, tmp_path, rows, labels, task, classes):
    labelled = [row | {"y": label} for row, label in zip(rows, labels, strict=False)]
    source = fetch_source(workspace, write_library(tmp_path / "a.parquet", labelled, ["y"]))
    assert find_classes(workspace, source, "y", task) == classes


def test_one_class_is_refused(workspace, tmp_path, rows):
    source = write_library(tmp_path / "a.parquet", [row | {"y": "oxide"} for row in rows[:50]])
    with pytest.raises(MatformerError, match="fewer than two distinct values"):
        train(workspace, source, "y")


def test_a_classifier_learns_predicts_and_filters(command, workspace, tmp_path, rows):
    source = write_library(tmp_path / "source.parquet", classed(rows))
    outcome = train(workspace, source, "is_metal", name="metal", epochs=4)
    assert "held-out accuracy" in outcome.message
    figures = json.loads(command("evaluate", "metal", source, "--json").out)
    assert figures["accuracy"] == resolve_model(workspace, "metal").card.metrics["test"].accuracy
    commonest = sum(row[GAP] == 0 for row in rows) / len(rows)
    assert figures["accuracy"] > max(commonest, 1 - commonest) + 0.03
    assert figures["mean_p_within"] == pytest.approx(figures["accuracy"], abs=0.08)

    library = write_library(tmp_path / "library.parquet", classed(rows[:100]))
    predicted = command("predict", library, "--model", "metal").table
    assert {row["class"] for row in predicted} == {"true", "false"}
    assert all(0.3 < float(row["probability"]) < 1 and not row["lower"] for row in predicted)

    screen(workspace, library, models=["jarvis-formation-energy", "metal"], where="not is_metal")
    ranked = {id for (id,) in query(workspace, "SELECT id FROM latest_rankings")}
    assert ranked
    assert ranked <= {row["id"] for row in predicted if row["class"] == "false"}
    labels = "SELECT sum(label), count(predicted_class) FROM predictions WHERE unit = ''"
    assert query(workspace, labels) == [(sum(row[GAP] == 0 for row in rows[:100]), 100)]


@pytest.mark.slow
def test_the_papers_network_classifies_words_on_the_t_fully_graph(workspace, tmp_path, rows):
    small = [row for row in classed(rows) if len(row["numbers"]) <= 4][:60]
    source = write_library(tmp_path / "source.parquet", small, [KIND])
    train(workspace, source, KIND, name="kind", preset="paper", graph="t-fully", pattern=False)
    card = resolve_model(workspace, "kind").card
    assert (card.graph.kind, card.graph.pattern) == ("t-fully", False)
    assert card.property.classes == ("metal", "narrow", "wide ' gap")
    run = screen(workspace, source, models=["kind"], where=f""""{KIND}" <> 'other'""")
    assert run.n_ranked > 50
    with pytest.raises(MatformerError, match="needs --preset paper"):
        train(workspace, source, KIND, graph="t-fully")
