import re
from math import comb

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from matformer.crystal.elements import NUMBERS
from matformer.errors import MatformerError
from matformer.generation.systems import ANY_ELEMENT, parse_systems, system_name

WORDS = ("Li", "O", " Fe ", "*")


def names(*patterns, **options):
    return [system_name(system) for system in parse_systems(patterns, **options)]


def test_a_system_is_the_same_however_it_is_written():
    assert names("Li-Fe-O", " O - Li - Fe ", "Fe–Li–O") == ["Fe-Li-O"]


def test_a_star_leaves_out_noble_gases_and_radioactive_elements_unless_named():
    third = {e for name in names("Li-*-O") for e in name.split("-")} - {"Li", "O"}
    assert len(third) == len(names("Li-*-O")) == 74
    assert {"H", "Fe", "Bi", "La"} <= third
    assert not {"He", "Xe", "Tc", "Pm", "Po", "Th", "U"} & third
    assert "O-U-Xe" in names("U-Xe-*")
    assert len(names("*-*-O")) == 75 * 74 // 2


def test_subsystems_come_once():
    assert names("Li-Fe-O", "Li-O", subsystems=True) == [
        *("Fe-Li-O", "Li-O", "Fe-Li", "Fe-O", "Li", "O", "Fe")
    ]


@pytest.mark.parametrize(
    ("pattern", "told"),
    [
        ("Li-Xx-O", "'Xx' is not an element"),
        ("li-fe-o", "Did you mean Li"),
        ("LiFePO4", "Did you mean Li-Fe-P-O"),
        ("Li,Fe,O", "Did you mean Li-Fe-O"),
        ("Li-CO", "Did you mean Co or C-O"),
        ("Li--O", "an element is missing"),
        ("", "an element is missing"),
        ("Li-O-Li", "Li twice"),
        ("*-*-*-*-*", "over 200,000 systems"),
    ],
)
def test_a_mistyped_system_is_explained(pattern, told):
    with pytest.raises(MatformerError, match=told):
        parse_systems([pattern])


@given(st.text(max_size=30) | st.lists(st.sampled_from([*WORDS, "2", "", "li"])).map("-".join))
@example("Li - O")
@example("*-O")
def test_any_text_gives_systems_or_a_message(pattern):
    words = [word.strip() for word in pattern.split("-")]
    named = {NUMBERS[word] for word in words if word in NUMBERS}
    n_free = words.count("*")
    if len(named) + n_free == len(words) and n_free <= 3:
        systems = parse_systems([pattern])
        assert len(set(systems)) == comb(len(set(ANY_ELEMENT) - named), n_free)
        assert all(named <= set(system) and len(set(system)) == len(words) for system in systems)
    else:
        with pytest.raises(MatformerError, match=re.escape(f"'{pattern}'")):
            parse_systems([pattern])
