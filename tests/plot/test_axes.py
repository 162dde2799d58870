import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import SIR, sir_by_scipy

import hbvjax
from hbvjax.plot.dynamics import by_size


def test_plots_take_and_return_axes_and_leave_settings_alone():
    before, ax = dict(mpl.rcParams.copy()), Figure().add_subplot()
    assert hbvjax.plot.trajectory(hbvjax.simulate(SIR()), ["I"], ax=ax) is ax
    assert ax.get_xlabel() and len(ax.lines) == 1 and dict(mpl.rcParams.copy()) == before


def new_axes():
    return Figure().add_subplot()


def test_names_are_symbols_and_other_text_stays_text(typed):
    model = typed(r"""
        compartments = { y = 1 }
        equations = { y = "-delta2*k*b*y" }
        [parameters]
        delta2 = 1
        k = { value = 1, symbol = "rho" }
        b = { value = 1, symbol = '$\x{' }
    """)
    indices = {"lam": 5, "delta2": 4, "k": 3, "b": 2, "$a_b & 50%$": 1}
    with hbvjax.plot.symbols(model):
        ax = hbvjax.plot.sensitivity(indices, ax=new_axes())
    ax.figure.draw_without_rendering()
    shown = [label.get_text() for label in ax.get_yticklabels()][::-1]
    assert shown[:3] == [r"$\lambda $", r"$\delta_{2}$", r"$\rho $"]
    assert shown[3:] == [r"$\text{\$\\x\{}$", r"\$a_b & 50%\$"]


def test_compartments_of_different_sizes_are_kept_apart(typed):
    model = typed("""
        compartments = { a = 1e9, b = 2, c = 5e8, d = 1 }
        equations = { a = "-a", b = "-b", c = "-c", d = "-d" }
    """)
    assert by_size(hbvjax.simulate(model)) == [["a", "c"], ["b", "d"]]


def test_a_sweep_draws_the_solution_at_each_value():
    ax = hbvjax.plot.parameter_sweep(SIR(), "beta", [0.4, 0.8], ax=new_axes())
    for line, beta in zip(ax.lines, (0.4, 0.8), strict=True):
        expected = sir_by_scipy(line.get_xdata(), beta)[1]
        np.testing.assert_allclose(line.get_ydata(), expected, 1e-5, 1e-6)
    assert len(hbvjax.plot.parameter_sweep(SIR(), "beta", ax=new_axes()).lines) == 5
    with pytest.raises(hbvjax.InputError, match="beta"):
        hbvjax.plot.parameter_sweep(SIR(), "betta", ax=new_axes())


@pytest.mark.exhaustive
def test_the_paths_of_a_phase_portrait_keep_the_total_and_reach_the_endemic_state(typed):
    model = typed("""
        infected = ["I"]
        compartments = { S = 99, I = 1, R = 0 }
        flows = [
            { from = "S", to = "I", rate = "0.02*S*I", infection = true },
            { from = "I", to = "R", rate = "I" },
            { from = "R", to = "S", rate = "0.25*R" },
        ]
    """)
    ax = hbvjax.plot.phase_portrait(model, ax=new_axes())
    paths = [
        line.get_xydata()
        for line in ax.lines
        if line.get_linestyle() == "-" and len(line.get_xdata()) > 1
    ]
    assert len({tuple(path[0]) for path in paths}) == 7 and (ax.get_xlabel(), ax.get_ylabel()) == (
        "$S$",
        "$I$",
    )
    np.testing.assert_allclose([path[-1] for path in paths], [[50, 10]] * 7, 1e-2)
    with pytest.raises(hbvjax.InputError, match="two compartments"):
        hbvjax.plot.phase_portrait(model, ["S", "S"], new_axes())


@pytest.mark.exhaustive
def test_a_branch_that_soars_at_the_edge_does_not_flatten_the_bifurcation_diagram(typed):
    model = typed("""
        infected = ["I"]
        compartments = { S = 99, I = 1 }
        parameters = { mu = 0.5 }
        flows = [
            { to = "S", rate = "100" },
            { from = "S", to = "I", rate = "S*I/(S + I)", infection = true },
            { from = "S", rate = "mu*S" },
            { from = "I", rate = "mu*I" },
        ]
    """)

    def top(low):
        found = hbvjax.bifurcation(model, "mu", (low, 2))
        return hbvjax.plot.bifurcation(found, new_axes()).get_ylim()[1]

    # I = 100 (1 - mu)/mu, which is 400 at 0.2 and 900 at 0.1.
    assert 400 < top(1e-6) < 1000 and top(0.02) > 4900
