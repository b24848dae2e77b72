import pytest

from matformer.crystal.oxidation import oxidation_columns
from matformer.crystal.written_formulas import bare_atoms, parse_formula


@pytest.mark.parametrize(
    ("formula", "states"),
    [
        ("Na4Mn2Ni3O10", "Mn+4 Ni+2.67"),
        ("Na3MnNi2O6", "Mn+4 Ni+2.5"),
        ("LiNi0.5Mn1.5O4", "Mn+4 Ni+2"),
        ("LiNi1/3Mn1/3Co1/3O2", "Mn+4 Co+3 Ni+2"),
        ("LiNi0.8Mn0.1Co0.1O2", "Mn+4 Co+3 Ni+2.88"),
        ("LiNi0.8Co0.2O2", "Co+3 Ni+3"),
        ("Na2/3Fe1/2Mn1/2O2", "Mn+3.67 Fe+3"),
        ("Na9Cu2Fe3Mn4O18", "Mn+3.5 Fe+3 Cu+2"),
        ("La2CoMnO6", "Mn+4 Co+2"),
        ("FeTiO3", "Ti+4 Fe+2"),
        ("MnFe2O4", "Mn+2 Fe+3"),
        ("CuMnO2", "Mn+3 Cu+1"),
        ("CuCrO4", "Cr+6 Cu+2"),
        ("MnV2O6", "Mn+2 V+5"),
        ("FeV2O4", "V+3 Fe+2"),
        ("FeMoO4", "Fe+2 Mo+6"),
    ],
)
def test_the_metal_that_gives_up_electrons_most_readily_is_oxidised_first(formula, states):
    [found] = oxidation_columns(bare_atoms([parse_formula(formula)]))["oxidation_states"]
    assert set(states.split()) <= set(found.split()), found
