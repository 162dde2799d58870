"""Large models, and the sections that may be left out. The values are made up."""

import json
import re

import numpy as np
import pytest
from scipy.optimize import fsolve
from support import case, case_path

import hbvjax
from hbvjax.cli.app import run
from hbvjax.structure.derived import structure_of


def mixing(count, force, more=""):
    """An SIR model with births in so many groups, and its contacts and rates of recovery."""
    random = np.random.default_rng(count)
    contacts, recovery = (
        random.uniform(0, 2 / count, (count, count)),
        random.uniform(0.1, 0.3, count),
    )
    text = f"""
        groups = {[f"g{i}" for i in range(count)]}
        infected = ["I"]
        compartments = {{ S = {random.integers(500, 2000, count).tolist()}, I = 10, R = 0 }}
        definitions = {{ N = "S + I + R" }}
        parameters = {{ b = 0.5, mu = 0.01, g = {recovery.tolist()}, C = {contacts.tolist()} }}
        flows = [
            {{ from = "S", to = "I", rate = "{force}", infection = true }},
            {{ from = "I", to = "R", rate = "g*I" }}, {{ to = "S", rate = "mu*N" }},
            {{ from = "S", rate = "mu*S" }}, {{ from = "I", rate = "mu*I" }},
            {{ from = "R", rate = "mu*R" }}, {more}
        ]
    """
    return text, contacts, recovery + 0.01


@pytest.mark.parametrize(
    "force",
    ["b*S*(C @ (I/N))", pytest.param("S*(1 - exp(-b*(C @ (I/N))))", marks=pytest.mark.long)],
)
def test_long_sums_are_kept_whole_and_give_the_same_r0(typed, force):
    text, contacts, leaving = mixing(70, force)
    model = typed(text)
    assert len(structure_of(model).table.products) < 5 * 70
    assert hbvjax.r0(model) == pytest.approx(max(abs(np.linalg.eigvals(0.5 * contacts / leaving))))


@pytest.mark.exhaustive
def test_a_large_model_has_its_endemic_state_and_its_rt(typed):
    text, contacts, leaving = mixing(70, "b*S*(C @ (I/N))")
    model = typed(text)

    def excess(share):
        force = 0.5 * contacts @ share
        return force * 0.01 / (force + 0.01) - leaving * share

    found = hbvjax.analyse(model)
    (state,) = found.endemic
    sizes = [model.initial_state[f"S_g{i}"] + 10 for i in range(70)]
    infected = [state.state[f"I_g{i}"] for i in range(70)]
    assert infected == pytest.approx(fsolve(excess, np.full(70, 0.03)) * sizes, rel=1e-6)
    assert state.stable and all(one.passed for one in found.verification) and not found.left_out
    healthy = 1 - 10 / np.array(sizes)
    expected = max(abs(np.linalg.eigvals(0.5 * healthy[:, None] * contacts / leaving)))
    assert hbvjax.effective_reproduction(model, [0.0]).rt[0] == pytest.approx(expected)


@pytest.mark.exhaustive
def test_999_compartments_have_an_r0_and_its_indices(typed):
    found = hbvjax.analyse(
        typed(f"""
        groups = {[f"g{i}" for i in range(333)]}
        infected = ["I"]
        compartments = {{ S = 990, I = {[10] * 333}, R = 0 }}
        parameters = {{ b = 0.5, g = 0.2 }}
        flows = [
            {{ from = "S", to = "I", rate = "b*S*sum(I)/total", infection = true }},
            {{ from = "I", to = "R", rate = "g*I" }},
        ]""")
    )
    assert found.r0 == pytest.approx(2.5) and found.sensitivity == pytest.approx({"b": 1, "g": -1})


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.warns("in_proportions")
def test_eleven_ages_have_their_r0_and_a_branch_from_it():
    model = case("eleven_ages")
    found = hbvjax.analyse(model)
    assert found.r0 == pytest.approx(1.311337, rel=1e-6) and len(found.endemic) == 1
    assert found.disease_free.growth == pytest.approx(0.0192545, rel=1e-5)
    diagram = hbvjax.bifurcation(model, "beta")
    (crossing,), (branch,) = diagram.crossings, diagram.endemic
    assert hbvjax.r0(model.replace(beta=crossing.value)) == pytest.approx(1)
    assert branch.values.min() == pytest.approx(crossing.value, rel=1e-3)


@pytest.mark.long
def test_separate_infections_have_their_r0_from_the_blocks_alone(typed):
    text, _, leaving = mixing(12, "b*S*I/N")
    found = hbvjax.analyse(typed(text), only=[])
    assert [one.r0 for one in found.reproduction_numbers] == pytest.approx(0.5 / leaving)
    assert set(found.left_out) == {"endemic", "infections", "checks", "verification", "chance"}


def test_a_section_is_skipped_or_stopped_with_its_reason(capsys):
    path = str(case_path("host_and_vector"))

    def analysed(*flags):
        assert run(["analyse", path, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    whole, chosen = analysed(), analysed("--only", "endemic,checks", "--skip", "checks")
    assert whole["endemic"] == chosen["endemic"] != [] and whole["left_out"] == {}
    assert set(chosen["left_out"]) == {"checks", "verification", "chance"}
    assert not chosen["verification"]
    stopped = analysed("--seconds", "1e-9")
    assert stopped["r0"] == whole["r0"] and stopped["endemic"] == []
    assert "limit of 1e-09 s" in stopped["left_out"]["endemic"]
    assert "section_left_out" in stopped["warning_codes"]
    assert run(["analyse", path, "--skip", "all"]) == 0
    assert "No endemic state" not in capsys.readouterr().out
    assert run(["analyse", path, "--skip", "endemics"]) == 2
    assert "endemic" in capsys.readouterr().err


@pytest.mark.long
def test_a_report_says_what_it_left_out(tmp_path):
    page = hbvjax.report(hbvjax.load("peter2020"), tmp_path, only=[]).read_text("utf-8")
    for name in ("endemic", "checks", "formulae", "stability", "prcc", "bifurcation"):
        assert re.search(f"{name}.{{1,6}} was skipped", page), name
    assert "No endemic state was found" not in page
