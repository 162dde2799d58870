"""Figures of trajectories: one, several as a parameter varies, and the phase portrait."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from hbvjax.analysis.paths import Orbits, at_orders, infectious, orbits, sweep
from hbvjax.analysis.summary import analyse, named_states
from hbvjax.analysis.system import changes_in_time
from hbvjax.common.errors import require_known
from hbvjax.model.base import with_series_at
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.solve.simulate import Trajectory, groups_in

from .labels import Label, symbol_label, symbols, total_label, typeset
from .style import BLUE, GREY, VERMILION, axes, finish, line_style, lines, time_label

_MOST_NAMED = 4
_ALIKE = 8.0  # a curve this many times lower than another can still be read beside it
_MOST_PANELS = 12
_MOST_KEYED = 6


def by_size(result: Trajectory, names: Sequence[str] | None = None) -> list[list[str]]:
    """Sort the values into panels of similar size. One with groups has a panel of its own."""
    values = {name: np.asarray(one) for name, one in result.values.items()}
    names = groups_in(result).collapsed(names or values)
    stems = [[name] for name in names if name not in values]
    names = [name for name in names if name in values]
    peaks = {n: np.abs(values[n][np.isfinite(values[n])]).max(initial=0.0) for n in names}
    most = _MOST_NAMED if len(names) <= 2 * _MOST_PANELS else len(names)
    groups: list[list[str]] = []
    for name in sorted(names, key=lambda name: -peaks[name]):
        is_apart = (
            not groups or len(groups[-1]) == most or _ALIKE * peaks[name] < peaks[groups[-1][0]]
        )
        if is_apart and len(groups) < _MOST_PANELS:
            groups.append([])
        groups[-1].append(name)
    return stems + [sorted(group, key=names.index) for group in groups]


def _in_groups(result: Trajectory, names: Sequence[str], ax: Axes) -> Axes:
    """Draw values that have groups. Colours tell the names apart, or one name's groups."""
    groups, values, time = groups_in(result), result.values, time_label(result.time_unit)
    drawn = {
        name: ax.plot(result.t, np.transpose([values[one] for one in groups.members(name)]))
        for name in names
    }
    if len(names) > 1:
        for index, own in enumerate(drawn.values()):
            for line in own:
                line.update({**line_style(index), "linewidth": 1})
        return finish(
            ax, time, "Size", [(own[0], symbol_label(name)) for name, own in drawn.items()]
        )
    own = drawn[names[0]]
    for line, shade in zip(own, np.linspace(0, 0.9, len(own)), strict=True):
        line.set_color(colormaps["viridis"](shade))
    keyed = np.unique(np.linspace(0, len(own) - 1, _MOST_KEYED).round().astype(int))
    legend = [(own[index], groups.labels[index]) for index in keyed]
    return finish(ax, time, symbol_label(names[0]), legend, across=3)


@eager()
def trajectory(
    result: Trajectory, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the solution against time.

    Args:
        result: From `simulate`.
        names: The values to draw. By default, all. One that has groups gets a line for each.
        ax: The axes to draw on. By default, new ones.
    """
    ax, values, groups = axes(ax), result.values, groups_in(result)
    if set(listed := groups.collapsed(names or values)) & set(groups.stems):
        return _in_groups(result, listed, ax)
    shown: dict[str, ArrayLike] = {symbol_label(name): values[name] for name in names or values}
    legend = lines(ax, result.t, shown)
    is_short = len(shown) <= _MOST_NAMED and sum(map(len, names or values)) <= 24
    what = Label(", ".join(shown)) if is_short or len(shown) == 1 else "Size"
    return finish(
        ax,
        time_label(result.time_unit),
        what,
        legend[:20] if len(shown) > 1 else (),
        across=4 if is_short else 0,
    )


def draw_series(model: Model, name: str, ax: Axes) -> Axes:
    times = np.linspace(*model.span, 1001)
    lines(ax, times, {name: with_series_at(model, times).parameters[name]})
    return finish(ax, time_label(model.time_unit), symbol_label(name, model))


def draw_sweep(
    paths: Mapping[float, Trajectory], parameter: str, output: str, ax: Axes, has_key: bool = True
) -> Axes:
    first = next(iter(paths.values()))
    groups = groups_in(first)
    require_known(output, [*first.names, *groups.stems], "compartment or definition")
    shown: dict[str, ArrayLike] = {
        Label(f"{symbol_label(parameter)} = {typeset(f'{value:.6g}')}"): groups.total(
            output, path.values
        )
        for value, path in paths.items()
    }
    legend = lines(ax, first.t, shown)
    return finish(
        ax,
        time_label(first.time_unit),
        total_label(output, groups),
        legend if has_key else (),
        across=3,
    )


@eager()
def parameter_sweep(
    model: Model,
    parameter: str,
    values: Sequence[float] | None = None,
    output: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one compartment against time, for several values of one parameter.

    Args:
        model: The model.
        parameter: The name of the parameter.
        values: Its values. By default five, from half the present one to half as much again.
        output: A compartment or definition. By default, the last infectious compartment.
        ax: The axes to draw on. By default, new ones.
    """
    paths = sweep(model, parameter, values)
    with symbols(model):
        return draw_sweep(paths, parameter, output or infectious(model)[-1], axes(ax))


@eager()
def orders(
    model: Model,
    values: Sequence[float] | None = None,
    output: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one compartment of a fractional model against time, at several orders.

    Args:
        model: A model with fractional orders.
        values: The orders, each for all compartments. By default five, from 1 down.
        output: A compartment or definition. By default, the last infectious compartment.
        ax: The axes to draw on. By default, new ones.
    """
    paths = at_orders(model, values, None)
    with symbols(model):
        return draw_sweep(paths, "order", output or infectious(model)[-1], axes(ax))


def _arrow_on(ax: Axes, path: np.ndarray, size: np.ndarray, colour: str) -> None:
    travelled = np.cumsum(np.hypot(*(np.diff(path) / size[:, None])))
    if travelled[-1] > 0.05:
        place = int(np.searchsorted(travelled, min(0.25, travelled[-1] / 2)))
        style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "linewidth": 0}
        ax.annotate("", tuple(path[:, place + 1]), tuple(path[:, place]), arrowprops=style, size=14)


def draw_orbits(found: Orbits, ax: Axes) -> Axes:
    size = np.ptp(np.hstack(found.paths), axis=1) + 1e-300
    for path in found.paths:
        ax.plot(*path, color=BLUE, linewidth=1.1)
        _arrow_on(ax, path, size, BLUE)
    starts = ax.plot(*np.transpose([path[:, 0] for path in found.paths]), ".", color=GREY)[0]
    marks = {"start": starts}
    for point, state in found.equilibria:
        kind = {True: "stable ", False: "unstable ", None: ""}[state.stable]
        inside = VERMILION if state.stable else "white"
        marks[f"{kind}equilibrium"] = ax.plot(*point, "o", color=VERMILION, mfc=inside, zorder=4)[0]
    share = " (share of its population)" if found.proportions else ""
    x, y = (f"{symbol_label(name)}{share}" for name in found.names)
    return finish(ax, x, y, [(mark, name) for name, mark in marks.items()], across=4)


@eager()
def phase_portrait(
    model: Model, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw paths from several starts in the plane of two compartments, with the equilibria.

    Every start has the model's own population sizes. A model that changes in time has no equilibria
    to mark.

    Args:
        model: The model.
        names: The two compartments. By default, the largest susceptible and infected ones.
        ax: The axes to draw on. By default, new ones.
    """
    has_equilibria = model.infected and not changes_in_time(model)
    states = list(named_states(analyse(model)).values()) if has_equilibria else []
    with symbols(model):
        return draw_orbits(orbits(model, states, names), axes(ax))
