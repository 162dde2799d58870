import matplotlib as mpl
from matplotlib.figure import Figure
from support import SIR

import hbvjax


def test_plots_take_and_return_axes_and_leave_settings_alone():
    before, ax = dict(mpl.rcParams.copy()), Figure().add_subplot()
    assert hbvjax.plot.trajectory(hbvjax.simulate(SIR()), ["I"], ax=ax) is ax
    assert ax.get_xlabel() and len(ax.lines) == 1 and dict(mpl.rcParams.copy()) == before
