import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from matformer.espresso.files import Fault, read_output
from matformer.espresso.settings import Settings
from tests.matformer.espresso.record import LOOSE, crystal
from tests.matformer.espresso.stand_in import output


def read(text, cell, *changes):
    settings = Settings.parsed([*LOOSE, *changes])
    cell = crystal(cell) if isinstance(cell, str) else cell
    return read_output(text, cell, settings, settings.cutoffs(cell.numbers))


def without_bands(text):
    return text.replace("bands (ev)", "")


def test_an_output_gives_its_energy_moment_and_cell():
    assert read(output("Li2S"), "Li2S").energy == pytest.approx(-241.4786, abs=1e-4)
    magnet = read(output("Mn"), "Mn")
    assert (magnet.energy, magnet.moment) == pytest.approx((-2857.6422, 4.03), abs=1e-4)
    relaxed = read(output("Al-relaxed"), "Al", "full=true")
    assert relaxed.energy == pytest.approx(-537.4071, abs=1e-4)
    assert np.cbrt(4 * np.linalg.det(relaxed.crystal.lattice)) == pytest.approx(4.07, abs=0.02)


@pytest.mark.parametrize("edit", [str, without_bands])
def test_a_moment_that_the_bands_capped_gives_no_energy(edit):
    capped = read(edit(output("Mn-few-bands")), "Mn")
    assert (capped.energy, capped.fault) == (None, Fault.BANDS) and "nbnd = 13" in capped.message
    assert read(edit(output("Mn")), "Mn").energy == pytest.approx(-2857.6422, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "cell", "changes", "cause"),
    [
        ("Al-pbesol", "Al", [], "the functional PBEsol"),
        ("Al-d3", "Al", [], "a dispersion term"),
        ("Al-u", "Al", [], "a Hubbard U"),
        ("Al-charged", "Al", [], "a charge of +0.2"),
        ("Al-coarse", "Al", [], "another grid of k-points than 5×5×5"),
        ("Al", "Al", ["k_spacing=0.27"], "another grid of k-points than 10×10×10"),
        ("Al-dense-quiet", "Al", ["k_spacing=0.1"], "another grid"),
        ("Al-pressure", "Al", ["full=true"], "an external pressure"),
        ("Al-relaxed", "Al", [], "another kind of run than scf"),
        ("Al", "Al", ["full=true"], "another kind of run than vc-relax"),
        ("Al", "Al", ["ecutrho=99"], "cutoffs of 20 and 120 Ry, not 20 and 99"),
        ("Al", "Al", ["degauss=0.01"], "another smearing"),
        ("Al", "Al", ["smearing=gaussian"], "another smearing"),
        ("Al", "Li", [], "other atoms: Al1, not Li1"),
    ],
)
def test_an_output_of_another_calculation_gives_no_energy(name, cell, changes, cause):
    outcome = read(output(name), cell, *changes)
    assert (outcome.energy, outcome.fault) == (None, Fault.OTHER) and cause in outcome.message


def test_another_cell_no_spin_or_a_loose_threshold_gives_no_energy():
    alloy, metal = crystal("LiAl"), crystal("Al")
    larger = metal._replace(lattice=metal.lattice * 1.005)
    moved = alloy._replace(frac_coords=np.add(alloy.frac_coords, [[0, 0, 0], [0, 0, 0.02]]))
    assert "another cell, of 16.5 Å³" in read(output("Al"), larger).message
    assert "atoms in other places" in read(output("LiAl"), moved).message
    assert "no spin" in read(output("Mn").replace("total magnetization", ""), "Mn").message
    assert "too loose" in read(output("Al").replace("2.0E-06", "1.0E-02"), "Al").message


def test_what_is_harmless_is_accepted():
    metal = crystal("Al")
    assert read(output("Al-dense-quiet"), metal, "k_spacing=0.17").energy < -537
    before_continuing = metal._replace(lattice=metal.lattice * 1.02)
    assert read(output("Al-relaxed"), before_continuing, "full=true").energy < -537


def test_only_the_last_of_appended_runs_counts():
    good, bad = output("Al"), output("Al-unconverged")
    killed = output("Li").partition("Self-consistent")[0]
    for earlier in (bad, killed, output("Al-pbesol")):
        assert read(earlier + good, "Al").energy == pytest.approx(-537.4039, abs=1e-4)
    assert read(good + bad, "Al").fault == Fault.ELECTRONS
    assert read(good + killed, "Al").fault == Fault.CUT_SHORT


def test_separate_copies_are_noticed_however_they_are_interleaved():
    first = output("Al")
    second = re.sub("starts on .*", "starts on 1Jan2027 at 0: 0: 0", first)
    pairs = zip(first.splitlines(True), second.splitlines(True), strict=True)
    for text in ("".join(a + b for a, b in pairs), first + first):
        assert read(text, "Al")[1:3] == (None, Fault.COPIES)


def test_a_relaxation_needs_its_final_energy():
    text = output("Al-relaxed")
    assert read(output("Al-out-of-steps"), "Al", "full=true")[1:3] == (None, Fault.IONS)
    no_last_step = text[: text.rindex("End of self-consistent")] + "JOB DONE."
    assert read(no_last_step, "Al", "full=true")[1:3] == (None, Fault.IONS)
    unconfirmed = output("Al").replace("convergence has been achieved", "")
    assert read(unconfirmed, "Al").energy is None


@given(st.floats(0, 0.97), st.sampled_from(["Mn", "Al-relaxed"]))
def test_no_output_that_is_cut_short_gives_an_energy(share, name):
    text = output(name)
    cut = text[: int(share * len(text))]
    assert read(cut, name, f"full={'relaxed' in name}")[1:3] == (None, Fault.CUT_SHORT)
