"""Which force field a check uses, and what its verdict does to a ranking."""

import shutil

import pytest
from ase.build import bulk

import matformer
from matformer.methods.checks.phonons import Phonons

SILICON = {"Si": bulk("Si")}


def test_phonons_take_the_force_field_tuned_on_them_unless_one_is_named(shared, workspace):
    def checked(checks, **options):
        return matformer.check(SILICON, checks, workspace=workspace.root, **options).row(
            0, named=True
        )

    usual, named = checked("phonons"), checked("phonons", force_field="nequix-oam")
    assert (usual["checked_with"], named["checked_with"]) == ("nequix-oam-pft", "nequix-oam")
    assert usual["max_frequency"] == pytest.approx(15.3, abs=0.7)  # by DFT
    assert named["max_frequency"] == pytest.approx(12.4, abs=0.3)
    both = checked(["phonons", "elasticity"])["checked_with"]
    assert both == "nequix-oam-pft for phonons, nequix-oam for elasticity"


def test_without_its_weights_the_runs_force_field_serves_and_is_named(
    shared, workspace, tmp_path, monkeypatch, caplog
):
    shutil.copy(shared / "weights/nequix-oam-1.nqx", tmp_path)
    monkeypatch.setenv("MATFORMER_WEIGHTS", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    found = matformer.check(SILICON, "phonons", workspace=workspace.root)
    assert found["checked_with"].to_list() == ["nequix-oam"]
    assert "Using nequix-oam in place of nequix-oam-pft" in caplog.text


def test_results_of_the_shorter_search_are_not_reused(workspace):
    class Earlier(Phonons):
        version = 1

        def measure(self, crystal, force_field):
            return {"min_frequency": -9.0, "soft_modes": [(0, [0, 0, 0])]}

        def remedy(self):
            return None

    old, new = (
        matformer.check(SILICON, each, workspace=workspace.root) for each in (Earlier(), Phonons())
    )
    assert (old["min_frequency"][0], new["min_frequency"][0]) == (-9, pytest.approx(0, abs=0.01))


def test_a_crystal_that_fails_borns_criterion_ranks_last(workspace):
    crystals = {"sheared": bulk("W", "fcc", 4.03), "sound": bulk("Ir")}
    asked = {"models": "mp-bulk-modulus", "min_ewt": 0, "workspace": workspace.root}
    before = matformer.screen(crystals, **asked).rankings["id"].to_list()
    after = matformer.screen(crystals, checks="elasticity", **asked).rankings
    assert before == ["sheared", "sound"]
    assert after.select("id", "elastically_stable").rows() == [("sound", True), ("sheared", False)]
