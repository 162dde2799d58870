import numpy as np
import pytest
from scipy import optimize
from support import case

import hbvjax


@pytest.mark.long
def test_a_hopf_point_and_a_branch_that_ends_in_extinction():
    def eigenvalues(b):
        """With the share u = x/(x + y) = 0.0018/b, and cells in units of their capacity."""
        u = 0.0018 / b
        cells = 1 - 0.12 * (1 - u) / (0.6 * u)
        x, v = u * cells, (1 - u) * cells * 60 / 0.9
        in_x, in_y = b * v * (1 - u) / cells, -b * v * u / cells
        rows = [[0.6 * (1 - cells - x) - in_x, -0.6 * x - in_y, -b * u], [in_x, in_y - 0.12, b * u]]
        return np.linalg.eigvals([*rows, [0, 60, -0.9]])

    value = optimize.brentq(lambda b: eigenvalues(b).real.max(), 0.005, 0.01, xtol=1e-14)
    result = hbvjax.bifurcation(case("branch_near_extinction"), "b", (0.001, 0.02))
    ((found, period),) = [(one.value, one.period) for one in result.hopf]
    assert (found, period) == pytest.approx((value, 2 * np.pi / eigenvalues(value).imag.max()))
    (branch,) = result.endemic
    assert (branch.values.min(), branch.values.max()) == pytest.approx((0.0018, 0.0108), rel=1e-5)
    assert not result.folds and not result.warnings
    np.testing.assert_array_equal(branch.stable, branch.values < value)


@pytest.mark.exhaustive
def test_a_counter_does_not_make_the_bifurcation_degenerate():
    (crossing,) = hbvjax.bifurcation(case("death_counter"), "beta").crossings
    assert (crossing.value, crossing.direction) == (pytest.approx(0.17), "forward")


@pytest.mark.exhaustive
def test_branches_on_the_boundary_are_followed_too():
    """The response sets in where there are b/c infected cells."""
    result = hbvjax.bifurcation(case("immune_free_state"), "beta", (0, 2e-10))
    starts = {bool(one.states["z"].any()): one.values.min() for one in result.endemic}
    threshold = 0.05 * 0.67 / 200
    expected = {False: threshold / 1e7, True: threshold / (1e7 - 5 * 5e5)}
    assert len(result.endemic) == 2 and starts == pytest.approx(expected, rel=1e-4, abs=0)
    assert result.invasions == pytest.approx([expected[True]], rel=1e-7, abs=0)


@pytest.mark.long
@pytest.mark.warns("no_r0")
def test_with_imported_cases_there_is_a_branch_but_no_crossing():
    result = hbvjax.bifurcation(case("imported_cases"), "beta", (0, 0.001))
    assert not result.crossings and len(result.endemic) == 1 and result.endemic[0].stable.all()
    assert [notice.code for notice in result.warnings] == ["no_r0"]
    hbvjax.plot.bifurcation(result)
