"""A model, its data and its free parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError, choose, require_known
from hbvjax.common.notices import Code, Notice, as_notice
from hbvjax.data.table import Table
from hbvjax.model.base import info_of, with_values
from hbvjax.model.dynamics import derivative
from hbvjax.model.model import Model
from hbvjax.model.parameters import checked_bounds
from hbvjax.model.quantities import Quantity, counted_flows, quantity
from hbvjax.model.series import Series
from hbvjax.solve.solver import Solver
from hbvjax.solve.tile import solve_tile

from .losses import LOSSES, Grid, Noise, Observed
from .observations import as_table, lay_out
from .optimisers.objective import Measured, Objective, Points

_FEWEST_CHECKS = 20


@dataclass(frozen=True)
class Free:
    """The bounds of a free parameter. With `log`, it is searched on a logarithmic scale."""

    lower: float
    upper: float
    log: bool = False


class FitProblem(Objective):
    """What to fit to what.

    `observe` maps data columns to expressions such as `"E + I"` or `"rho*incidence(cases)"`, or to
    functions of (t, x). `free` maps parameters or initial values to bounds. `weights` and `noise`
    map columns to numbers; `noise` fixes sigma or size, which is otherwise estimated. `trials`
    maps each column to its column of sample sizes, for the binomial loss. An incidence covers
    `interval`, by default the time since the row before. `note` is repeated with every result.
    """

    model: Model
    data: Table
    lower: Float[Array, " free"]
    upper: Float[Array, " free"]
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    _observed: Observed
    _is_data: Bool[Any, "series times"]
    _fixed_noise: Noise
    _knots: Float[Any, " knots"]
    _rows: Int[Any, " times"]
    _since: Int[Any, " knots"]
    _solver: Solver
    _guarded: tuple[int, ...] = eqx.field(static=True)
    _margin: float
    warnings: tuple[Notice, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        observe: Mapping[str, str | Quantity],
        free: Mapping[str, tuple[float, float] | Free],
        time: str | None = None,
        origin: Any = None,
        loss: str = "squares",
        weights: Mapping[str, float] | None = None,
        noise: float | Mapping[str, float] | None = None,
        trials: Mapping[str, str] | None = None,
        interval: float | None = None,
        non_negative: bool = True,
        solver: str = "explicit",
        rtol: float = 1e-6,
        note: str = "",
    ):
        family, weights, trials = choose(loss, LOSSES, "loss"), weights or {}, trials or {}
        if not observe or not free:
            raise InputError("A fit needs at least one observed series and one free parameter.")
        fixed: dict[str, Any]
        stated = noise if isinstance(noise, Mapping) else dict.fromkeys(observe, noise)
        fixed = {column: value for column, value in stated.items() if value is not None}
        for column in (*weights, *fixed, *trials):
            require_known(column, observe, "observed column")
        if fixed and not (family.is_likelihood and family.noise_name):
            raise InputError(
                "Only the gaussian, lognormal and negative_binomial losses take noise."
            )
        if not all(0 < value < math.inf for value in (*fixed.values(), interval or 1)):
            raise InputError("The noise and the interval must be positive numbers.")
        if set(trials) != (set(observe) if loss == "binomial" else set()):
            raise InputError("The binomial loss, and no other, needs `trials` for each series.")

        outputs = {c: quantity(model, given, incidence=True) for c, given in observe.items()}
        boxes = _checked_free(model, free)
        self.model, start = model, model.span[0]
        self.data = as_table(data, time, [*observe, *trials.values()], model, origin)
        ends = [np.log([b.lower, b.upper]) if b.log else [b.lower, b.upper] for b in boxes.values()]
        self.lower, self.upper = np.array(ends).T
        counts = {column: bool(counted_flows([output])) for column, output in outputs.items()}
        layout = lay_out(self.data, counts, loss, weights, trials, start, interval)
        self._observed, self._is_data = layout.observed, layout.is_data
        self._fixed_noise = np.array([[fixed.get(c, np.nan)] for c in observe])
        self._solver = Solver(solver, rtol, max_steps=4000)
        self._guarded = _drainable(model, boxes) if non_negative else ()
        self._margin = np.float64(1e-3)

        t = layout.times
        opening = np.maximum(t - interval, start) if interval else np.append(start, t[:-1])
        sparse = (
            self._guarded and np.diff(t, prepend=start).max() > (t[-1] - start) / _FEWEST_CHECKS
        )
        checks = np.linspace(start, t[-1], _FEWEST_CHECKS + 1 if sparse else 0)
        knots = np.unique(np.concatenate([t, opening[opening > start], checks]))
        rows, since = np.searchsorted(knots, t), np.zeros(len(knots), int)
        since[rows] = np.searchsorted(knots, opening, side="right")
        self._knots, self._rows, self._since = knots, rows, since

        notes = [*layout.notes, as_notice(note)] if note else list(layout.notes)
        points = layout.is_data.sum()
        if len(boxes) > points:
            text = (
                f"There are more free parameters ({len(boxes)}) than data points ({points}), so "
                "the data cannot determine them all. Fix some of them, or add data."
            )
            notes.append(Notice(Code.TOO_FEW_POINTS, text))
        self.warnings = tuple(notes)
        maps: dict[str, Mapping[str, Any]] = {
            "observe": outputs,
            "free": boxes,
            "weights": weights,
            "noise": fixed,
            "trials": trials,
        }
        plain = {"loss": loss, "interval": interval, "non_negative": non_negative, "note": note}
        frozen = {name: tuple(mapping.items()) for name, mapping in maps.items()}
        self._settings = tuple({**frozen, **plain, "solver": solver, "rtol": rtol}.items())

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments that built this problem, apart from those that read the data."""
        return {name: dict(v) if isinstance(v, tuple) else v for name, v in self._settings}

    @property
    def free(self) -> dict[str, Free]:
        return self.settings["free"]

    def replace(self, **changes: Any) -> "FitProblem":
        """The problem with other arguments, such as `model`, `data` or `loss`."""
        return FitProblem(**{"model": self.model, "data": self.data, **self.settings, **changes})

    def loss(self, values: Mapping[str, ArrayLike] | None = None) -> Float[Array, ""]:
        """The loss at these values of the free parameters, and the model's own for the rest.

        It is infinite where the solve fails. Works under `jit`, `vmap`, `grad` and `hessian`.
        """
        for name in values or {}:
            require_known(name, self.free, "free parameter")
        given = {**self.model.parameters, **self.model.initial_state, **(values or {})}
        return _loss(self, {name: jnp.asarray(given[name], float) for name in self.free})

    @property
    def _family(self) -> Any:
        return LOSSES[self.settings["loss"]]

    def _values(self, points: Any) -> dict[str, Any]:
        """Parameter values by name, from coordinates along the last axis."""
        library: Any = np if isinstance(points, np.ndarray) else jnp
        columns = zip(self.free.items(), library.unstack(points, axis=-1), strict=True)
        return {name: library.exp(z) if box.log else z for (name, box), z in columns}

    def _point(self, values: Mapping[str, float]) -> np.ndarray:
        point = [np.log(values[n]) if box.log else values[n] for n, box in self.free.items()]
        return np.clip(point, self.lower, self.upper)

    def _predict(self, values: dict[str, Array], forward_only: bool) -> Measured:
        outputs = tuple(self.settings["observe"].values())
        solved = solve_tile(
            self.model,
            values,
            self._knots,
            self._solver,
            outputs,
            since=self._since,
            forward_only=forward_only,
        )
        members, means = len(solved.ok), solved.outputs[..., self._rows] * self._observed.trials
        means = jnp.where(self._observed.weights > 0, means, 1.0)
        paths = solved.states[:, np.array(self._guarded, int)]
        # Staying a margin above zero keeps a compartment positive between the knots too.
        scale = jnp.abs(paths).max(2, keepdims=True) + solved.noise[:, None, None]
        slack = (paths - self._margin * jnp.maximum(paths[..., :1], 0)) / scale / self._margin
        return Measured(means.reshape(members, -1), slack.reshape(members, -1), solved.ok)

    def _measure(self, points: Points, forward_only: bool) -> Measured:
        return self._predict(self._values(points), forward_only)

    def _given(self, fitted: Array, context: Grid | None) -> tuple[Grid, Observed, Noise]:
        data = self._observed if context is None else self._observed._replace(values=context)
        mean = fitted.reshape(data.values.shape)
        estimate = self._family.estimate_noise(mean, data)
        return mean, data, jnp.where(jnp.isnan(self._fixed_noise), estimate, self._fixed_noise)

    def _misfit(self, fitted: Array, context: Any) -> Float[Array, ""]:
        return jnp.sum(self._observed.weights * self._family.terms(*self._given(fitted, context)))

    def _curvature(self, fitted: Array, context: Any) -> Array:
        information = self._family.information(*self._given(fitted, context))
        return jnp.ravel(self._observed.weights * information)

    def _as_loss(self, score: Any) -> Any:
        if self._family.is_likelihood:
            return score
        points = np.count_nonzero(self._observed.weights)
        with np.errstate(over="ignore"):  # a large penalty is an infinite loss
            return points * np.exp(2 * score / points - 1) / (2 * math.pi)

    def _loss_of(self, fitted: Array) -> Float[Array, ""]:
        if self._family.is_likelihood:
            return self._misfit(fitted, None)
        return jnp.sum(
            self._observed.weights.ravel() * (fitted - self._observed.values.ravel()) ** 2
        )


@jax.jit
def _loss(problem: FitProblem, values: dict[str, Array]) -> Float[Array, ""]:
    measured = problem._predict({name: value[None] for name, value in values.items()}, False)
    return jnp.where(measured.ok[0], problem._loss_of(measured.fitted[0]), jnp.inf)


def _checked_free(model: Model, free: Mapping[str, Any]) -> dict[str, Free]:
    info, boxes = info_of(model, free), {}
    for name, given in free.items():
        if isinstance(model.parameters.get(name), Series):
            raise InputError(f"'{name}' is a series. Free a factor that multiplies it instead.")
        log = isinstance(given, Free) and given.log
        bounds = (given.lower, given.upper) if isinstance(given, Free) else given
        boxes[name] = Free(*checked_bounds(name, bounds, info[name]), log)
        if log and boxes[name].lower <= 0:
            raise InputError(f"'{name}' is on a log scale, so its lower bound must be above zero.")
    return boxes


@jax.jit
def _rates(model: Model, values: dict[str, Array], times: Array, states: Array) -> Array:
    return jax.vmap(lambda own, t, y: derivative(with_values(model, own), t, y))(
        values, times, states
    )


def _drainable(model: Model, boxes: Mapping[str, Free]) -> tuple[int, ...]:
    """The compartments that can lose people while empty. No other can turn negative."""
    size, random = len(model.compartments), np.random.default_rng(0)
    count = 256 * size if size <= 16 else 16 * size
    values = {name: random.uniform(box.lower, box.upper, count) for name, box in boxes.items()}
    total = sum(model.initial_state.values()) or 1.0
    emptied = np.arange(count) % size
    states = random.dirichlet(np.full(size, 0.3), count) + 1e-9
    states *= total * 10 ** random.uniform(-2, 1, (count, 1)) * (1 - np.eye(size)[emptied])
    rates = np.asarray(_rates(model, values, random.uniform(*model.span, count), states))
    draining = rates[np.arange(count), emptied] < -1e-12 * np.abs(rates).max(1)
    return tuple(np.unique(emptied[draining]).tolist())
