import pytest
from support import ROOT, evaluated

import hbvjax
from hbvjax.files.loading import read_claims

long = pytest.mark.long
VECTOR = """
    infected = ["x", "y"]
    compartments = { x = 0.01, y = 0.01 }
    parameters = { a = 0.3, b = 0.5, r = 0.1, mu = 0.2 }
    equations = { x = "a*y*(1 - x) - r*x", y = "b*x*(1 - y) - mu*y" }
    new_infections = { x = "a*y*(1 - x)", y = "b*x*(1 - y)" }
"""


def paper(name):
    return read_claims(ROOT / "experiments" / "claims" / f"{name}.toml")


@pytest.mark.parametrize(
    ("r0", "verdict"),
    [
        ("sqrt(a*b/(r*mu))", "right"),
        ("a*b/(r*mu)", "another threshold"),
        ("r*mu/(a*b)", "wrong"),  # it is 1 with R0, but on the other side
        ("sqrt(a*b/(r*mu))*1.0001", "wrong"),
        ("sqrt(a*b/(r*mu))*2*r/mu", "wrong"),  # right by chance at the stated values
        (2.74, "right"),
        (2.73, "wrong"),
    ],
)
def test_a_wrong_r0_is_told_from_another_threshold(typed, r0, verdict):
    model = typed(VECTOR)
    check = hbvjax.check_claims(model, r0=r0)
    assert check["r0"].verdict == verdict and check.passed == (verdict != "wrong")
    if verdict == "wrong":
        there = hbvjax.r0(model.replace(**check["r0"].point))
        assert there == pytest.approx(check["r0"].actual) and there != pytest.approx(
            check["r0"].claimed
        )


def test_the_indices_of_another_threshold_are_its_own(typed):
    indices = {"a": "R0/R0", "b": "a/a/2"}
    check = hbvjax.check_claims(typed(VECTOR), r0="a*b/(r*mu)", sensitivity=indices)
    assert check.wrong == ("sensitivity.b",)
    assert hbvjax.check_claims(typed(VECTOR), sensitivity=indices).wrong == ("sensitivity.a",)


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ({}, "no claim"),
        ({"r0": "a/gama"}, "r0: Unknown name 'gama'"),
        ({"r0": "R0"}, "cannot read R0"),
        ({"r0": "k", "definitions": {"k": "j", "j": "k"}}, "circular"),
        ({"r0": "a", "definitions": {"mu": "1"}}, "has this name already"),
        ({"endemic": {"z": "1"}}, "Unknown compartment"),
        ({"disease_free": {"x": "y", "y": "x"}}, "circular"),
    ],
)
def test_bad_claims_are_refused(typed, claims, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.check_claims(typed(VECTOR), **claims)


@long
def test_what_derive_prints_passes_as_a_claim(typed):
    model = typed(VECTOR)
    derived = hbvjax.derive(model, seconds=60)
    claims = {
        key: getattr(derived, key) for key in ("r0", "disease_free", "endemic", "sensitivity")
    }
    assert hbvjax.check_claims(model, **claims, definitions=derived.abbreviations).passed
    assert evaluated(derived.endemic["x"], derived, model.parameters) == pytest.approx(0.65)


@long
def test_kiemtores_3_23_is_accepted_and_3_13_is_not():
    model, mended = hbvjax.load("kiemtore2024-normalised"), paper("kiemtore2024")
    assert [one.verdict for one in hbvjax.check_claims(model, **mended).claims] == ["right"] * 2
    earlier = hbvjax.check_claims(model, **mended | {"r0": "above/(k7*k8 - omega1^2)"})
    assert earlier.wrong == ("r0",) and earlier["r0"].actual == pytest.approx(1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "r0", "wrong"),
    [
        ("peter2020", "right", "endemic.C"),
        (
            "otoo2021",
            "right",
            "disease_free.S disease_free.R endemic.E endemic.I endemic.T endemic.R",
        ),
        ("nwaokolo2020", "another threshold", ""),
    ],
)
def test_the_papers_formulae(name, r0, wrong):
    check = hbvjax.check_claims(hbvjax.load(name), **paper(name))
    assert check["r0"].verdict == r0 and list(check.wrong) == wrong.split()
    assert all(one.passed for one in check.claims if one.name not in check.wrong)
