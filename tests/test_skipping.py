from types import SimpleNamespace

import pytest

from tests.conftest import forbid_skipping


@pytest.mark.parametrize(
    ("ci", "facts", "outcome"),
    [
        ("true", {}, "failed"),
        ("", {}, "skipped"),
        ("true", {"keywords": {"gpu": 1}}, "skipped"),
        ("true", {"keywords": {"skipif": 1}}, "skipped"),
        ("true", {"wasxfail": "a known fault"}, "skipped"),
    ],
)
def test_under_ci_only_the_machines_kind_excuses_a_test(monkeypatch, ci, facts, outcome):
    monkeypatch.setenv("CI", ci)
    skipped = {"skipped": True, "outcome": "skipped", "longrepr": ("a.py", 1, "no pw.x")}
    report = SimpleNamespace(**skipped | {"keywords": {}} | facts)
    forbid_skipping(report)
    assert report.outcome == outcome and "no pw.x" in str(report.longrepr)
