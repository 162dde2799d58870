import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from support import EXAMPLES, evaluated

import hbvjax
from hbvjax import InputError, ModelWarning
from hbvjax.files.model_file.building import build_model
from hbvjax.files.results.records import record
from hbvjax.files.results.saved_fit import model_document
from hbvjax.model.groups import grouped_parameters
from hbvjax.model.values import initial_vector
from hbvjax.plot.diagram.composition import scene_of
from hbvjax.plot.dynamics import by_size

CONTACTS = np.array([[0.9, 0.4], [0.2, 0.7]])
HEAD = """
    groups = ["child", "adult"]
    infected = ["I"]
    compartments = { S = [400, 590], I = [0, 10], R = 0 }
    parameters = { C = [[0.9, 0.4], [0.2, 0.7]], g = 0.2, a = [0.07, 0] }
    definitions = { N = "S + I + R", force = "C @ (I/N)" }
"""
FLOWS = f"""{HEAD}
    flows = [
        {{ from = "S", to = "I", rate = "S*force", infection = true }},
        {{ from = "I", to = "R", rate = "g*I" }},
        {{ from = "S", to = "S", rate = "a*S", ageing = true }},
    ]
"""
STILL = FLOWS.replace("0.07", "0")


def rates(t, y, contacts=CONTACTS):
    S, I, R = y.reshape(3, 2)
    new, ageing = S * (contacts @ (I / (S + I + R))), 0.07 * S[0] * np.array([-1, 1])
    return np.concatenate([ageing - new, new - 0.2 * I, 0.2 * I])


def many(count):
    return f"""
        groups = {list(range(count))}
        compartments = {{ y = "start" }}
        parameters = {{ start = {list(range(count))}, M = {np.eye(count).tolist()}, k = 2 }}
        flows = [
            {{ from = "y", rate = "k*(M @ y)" }},
            {{ to = "y_0", rate = "sum(y)" }},
            {{ from = "y", to = "y", rate = "y", ageing = true }},
        ]
    """


def test_the_solution_is_scipys(typed):
    model = typed(FLOWS)
    assert model.compartments == ("S_child", "S_adult", "I_child", "I_adult", "R_child", "R_adult")
    found = hbvjax.simulate(model, [20.0], outputs=["I", "sum(R)", "force_adult"]).values
    y = solve_ivp(rates, (0, 20), [400, 590, 0, 10, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    force = CONTACTS[1] @ (y[2:4] / y.reshape(3, 2).sum(0))
    assert np.ravel([*found.values()]) == pytest.approx([*y[2:4], y[4:].sum(), force], rel=1e-6)


def test_equations_give_the_same_rates_as_flows(typed):
    equations = """
        equations = { S = "each(-1, 1)*a_child*S_child - force*S", I = "force*S - g*I", R = "g*I" }
        new_infections = { I = "force*S" }
    """
    y = np.random.default_rng(0).uniform(1, 9, 6)
    for model in (typed(FLOWS), typed(HEAD + equations)):
        np.testing.assert_allclose(hbvjax.derivative(model, 0.0, y), rates(0, y))
        changed = hbvjax.derivative(model.replace(C_child_adult=3), 0.0, y)
        np.testing.assert_allclose(changed, rates(0, y, np.array([[0.9, 3], [0.2, 0.7]])))


@pytest.mark.long
@pytest.mark.warns("holds_at_these_values")
def test_r0_is_the_spectral_radius_in_numbers_and_as_a_formula(typed):
    expected = np.linalg.eigvals(CONTACTS).max() / 0.2
    control = 'control = { cost = "sum(I) + g^2", horizon = 5, bounds = { g = [0, 1] } }'
    model = typed(STILL + control)
    found = hbvjax.analyse(model)
    assert found.r0 == pytest.approx(expected)
    assert sum(one for n, one in found.sensitivity.items() if n[0] == "C") == pytest.approx(1)
    derived = hbvjax.derive(model)
    assert evaluated(derived.r0, derived, model.parameters) == pytest.approx(expected)
    assert derived.hamiltonian.startswith(("I_child + I_adult + g^2", "g^2 + I_child + I_adult"))


def test_the_program_does_not_grow_with_the_groups(typed):
    def size(count):
        model = typed(many(count))
        traced = jax.make_jaxpr(lambda m: hbvjax.derivative(m, 0.0, initial_vector(m)))(model)
        return len(traced.eqns)

    assert size(30) == size(90)


def test_a_value_of_a_long_vector_is_a_parameter_once_it_is_named(typed):
    model = typed(many(30))
    assert list(model.parameters) == ["k"]
    changed = model.replace(start_7=100, M_3_4=5, y_9=-0.0)
    assert initial_vector(changed)[6:10].tolist() == [6, 100, 8, 0]
    assert (
        hbvjax.derivative(changed, 0.0, np.ones(30)) - hbvjax.derivative(model, 0.0, np.ones(30))
    )[3] == -10
    assert typed(many(30).replace("k = 2", "k = 2, start_7 = 100")).initial_state["y_7"] == 100
    with pytest.raises(InputError, match="such as start_0"):
        model.replace(start=1)


def test_a_saved_model_keeps_its_groups_and_changed_values(typed, tmp_path):
    model = typed(FLOWS.replace("child", "0-14").replace("adult", "15+"))
    model = model.replace(**{"I_0-14": 3, "C_15+_0-14": 2})
    again = build_model(json.loads(json.dumps(record(model_document(model)))), tmp_path)[0]
    assert again.parameters == model.parameters and again.initial_state == model.initial_state
    np.testing.assert_array_equal(initial_vector(again), [400, 590, 3, 10, 0, 0])


@pytest.mark.long
def test_an_event_acts_in_every_group(typed):
    event = '\nevents = [{ at = 0.5, set = { S = "S*each(0.5, 0.1)", R = "R + 1", I = 0 } }]'
    model = typed(STILL.replace("[0, 10]", "0") + event)
    found = hbvjax.simulate(model, [1.0], outputs=["S", "R"]).values
    assert np.ravel([*found.values()]) == pytest.approx([200, 59, 1, 1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[400, 590]", "[400]", "compartments.S: There are 2 groups, but this list has 1"),
        ("[0.07, 0]", "[0.07, 0, 0]", "parameters.a: There are 2 groups, but this list has 3"),
        ("[0.2, 0.7]", "[0.2]", r"parameters.C\[2\]: There are 2 groups"),
        ("C @ (I/N)", "C*I/N", "multiplied with @"),
        ("C @ (I/N)", "g @ I", "For a number, use"),
        ("C @ (I/N)", "sum(g)", "adds over groups"),
        ("C @ (I/N)", "each(1, 2, 3)", "this list has 3"),
        ("g*I", "g*sum(I)", "This is one number, but I has groups"),
        ('to = "R"', 'to = "R_adult"', "One end is a single group"),
        ("a*S", "C", "This is a matrix"),
        ('"adult"]', '"child"]', "a name of its own"),
        ('groups = ["child", "adult"]', "", "the file has no `groups`"),
        ("g = 0.2", "g = 0.2, N_child = 1", "'N_child' is both"),
        ("infection = true", "infection = true, ageing = true", "Ageing is no infection"),
    ],
)
def test_a_wrong_shape_is_refused_by_name(typed, old, new, message):
    with pytest.raises(InputError, match=message):
        typed(FLOWS.replace(old, new))


def test_an_output_must_be_one_number(typed):
    with pytest.raises(InputError, match=r"I/N is one value for each group.*sum"):
        hbvjax.simulate(typed(FLOWS), outputs={"share": "I/N"})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.07, 0]", "[0.07, 0.02]", "No one ages out of the last group"),
        ("flows = [", 'flows = [{ to = "S", rate = "g*total" },', 'write to = "S_child"'),
    ],
)
def test_what_is_probably_meant_otherwise_is_said(typed, old, new, message):
    with pytest.warns(ModelWarning, match=message):
        typed(FLOWS.replace(old, new))


def from_table(typed, folder, text, keys=""):
    (folder / "c.csv").write_text(text, "utf-8")
    entry = f'{{ data = "c.csv"{keys} }}'
    return typed(FLOWS.replace("g = 0.2", f"g = 0.2, x = {entry}"))


@pytest.mark.parametrize(
    "text",
    [
        "0.9,0.4\n0.2,0.7\n",
        "child,adult\n0.9,0.4\n0.2,0.7\n",
        ",adult,child\nadult,0.7,0.2\nchild,0.4,0.9\n",
        "age;Child;Adult\nChild;0,9;0,4\nAdult;0,2;0,7\n",
        "Contacts a day\n\nchild,adult\n0.9,0.4\n0.2,0.7\nSource: a survey\n",
        "child\t0.9\t0.4\nadult\t0.2\t0.7\n",
    ],
)
def test_a_matrix_is_read_from_a_table_in_the_order_of_the_groups(typed, tmp_path, text):
    found = grouped_parameters(from_table(typed, tmp_path, text))["x"].values
    np.testing.assert_array_equal(found, CONTACTS)


def test_a_column_is_a_vector_if_its_rows_are_groups_and_a_series_if_they_are_times(
    typed, tmp_path
):
    model = from_table(
        typed, tmp_path, "age,p,q\nadult,1,2\nchild,3,4\n", ', column = "q", factor = 10'
    )
    assert (model.x_child, model.x_adult) == (40, 20)
    assert from_table(typed, tmp_path, "t,level\n0,2\n5,4\n9,1\n").x(6.0) == 4
    assert from_table(typed, tmp_path, "t,level\n0,2\n5,4\n", ', time = "t"').x(6.0) == 4
    assert from_table(typed, tmp_path, "people\n7\n8\n").x_adult == 8
    for text, message in {
        ",child,adult\nchild,1,2\nadults,3,4\n": "must name each group once, but has: adults",
        ",child,adult\nchild,1,2\nadult,3\n": "Row 3 lacks a value",
        "age,people\n0,2\n5,4\n": "not named after them",
        "child,adult\n1,2\n": "1 rows of values for 2 groups",
        "age,p,q,r\nchild,1,2,3\nadult,1,2,3\n": "choose a `column`: p, q, r",
    }.items():
        with pytest.raises(InputError, match=message):
            from_table(typed, tmp_path, text)


def test_a_changed_table_is_another_model(typed, tmp_path):
    models = [from_table(typed, tmp_path, f"{one},1\n1,1\n") for one in (1, 2)]
    assert jax.tree.structure(models[0]) != jax.tree.structure(models[1])


def test_equations_and_diagram_are_one_indexed_system(typed):
    model = typed(FLOWS)
    shown = model._repr_latex_()
    assert shown.count(r"\frac{d ") == 3 and "a_{i-1} S_{i-1}" in shown
    assert r"\sum_{j} C_{ij} \frac{I_{j}}{N_{j}}" in shown
    assert [box.latex for box in scene_of(model).boxes] == ["S_{i}", "I_{i}", "R_{i}"]


@pytest.mark.exhaustive
def test_the_birth_dose_lowers_infection_at_birth_by_its_efficacy_and_coverage():
    model = hbvjax.load(EXAMPLES / "hbv_ages.toml")
    with_it, without = (hbvjax.simulate(one) for one in (model, model.replace(birth_dose=0)))
    shares = [
        one.values["infected_births"][-1] / one.values["mothers"][-1] for one in (with_it, without)
    ]
    assert shares[0] / shares[1] == pytest.approx(1 - 0.85 * 0.8)
    assert with_it.values["under_five"][-1] < without.values["under_five"][-1]
    assert by_size(with_it, model.compartments) == [[name] for name in "SVLACR"]
    assert len(hbvjax.plot.trajectory(with_it, ["C"], Figure().add_subplot()).lines) == 6
