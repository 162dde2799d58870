"""A fit: the best point of a search, with everything that should be read beside it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, ModelWarning, Notice, having
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.solve.simulate import Trajectory, simulate
from hbvjax.solve.tiling import shared_tile_size, spread

from .identifiability import Identifiability, identifiability, on_bounds
from .optimisers.marquardt import STARTS, TILE
from .optimisers.objective import jacobians
from .problem import FitProblem


@dataclass(frozen=True)
class Run:
    """How a search went. `seconds` leaves out compilation.

    `converged` is None for GWO and differential evolution, which spend a budget and have no test.
    `history` is the lowest loss so far, with any penalty, after `history_evaluations`.
    """

    method: str
    description: str
    seed: int | None
    converged: bool | None
    evaluations: int
    seconds: float
    compile_seconds: float
    history: np.ndarray
    history_evaluations: np.ndarray


@dataclass(frozen=True)
class Fit(Run, Tabular):
    """`r0` is None where the model has none, and `aic` and `bic` under the integral loss."""

    problem: FitProblem
    model: Model
    parameters: dict[str, float]
    loss: float
    rmse: float
    r0: float | None
    noise: dict[str, float]
    aic: float | None
    bic: float | None
    on_bounds: dict[str, str]
    identifiability: Identifiability
    t: np.ndarray
    observed: dict[str, np.ndarray]
    fitted: dict[str, np.ndarray]
    negative: bool
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        table = self.identifiability.to_frame()
        table.insert(1, "estimate", list(self.parameters.values()))
        table["lower_bound"] = [box.lower for box in self.problem.free.values()]
        table["upper_bound"] = [box.upper for box in self.problem.free.values()]
        table["on_bound"] = [self.on_bounds.get(name, "") for name in self.parameters]
        return table

    def residuals(self) -> Any:
        """A table of data, model and their difference."""
        rows = [
            (column, t, seen, fitted, fitted - seen)
            for column, series in self.observed.items()
            for t, seen, fitted in zip(self.t, series, self.fitted[column], strict=True)
            if not math.isnan(seen)
        ]
        return frame(rows, columns=["series", "t", "data", "model", "model_minus_data"])


@jax.jit
def _inspect(problem: FitProblem, point: Array) -> tuple[Array, ...]:
    # In the tiles that Levenberg-Marquardt uses, so that the Jacobian is traced once for both.
    size = shared_tile_size(STARTS, TILE)
    copies = jnp.broadcast_to(point, (size * jax.device_count(), len(point)))
    measured, slopes, _ = spread(lambda points: jacobians(problem, points), copies, size)
    fitted = measured.fitted[0]
    mean, _, noise = problem._given(fitted, None)
    scalars = (problem._loss_of(fitted), problem._misfit(fitted, None))
    return mean, noise, slopes[0], problem._curvature(fitted, None), *scalars


def fitted_path(problem: FitProblem, model: Model) -> Trajectory:
    """A fine solve, independent of the fit's own: the compartments and "observed <column>"."""
    observed = {f"observed {c}": output for c, output in problem.settings["observe"].items()}
    outputs = {name: name for name in model.compartments} | observed
    times = np.linspace(model.span[0], problem._knots[-1], 201)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return simulate(model, times, outputs=outputs, solver=problem._solver.name, max_steps=10**5)


def negatives(problem: FitProblem, values: Mapping[str, Any]) -> list[Notice]:
    notes = fitted_path(problem, with_values(problem.model, values)).warnings
    return having(Code.NEGATIVE_COMPARTMENT, notes)


def assemble(problem: FitProblem, point: np.ndarray, run: Run) -> Fit:
    values = {name: np.float64(value) for name, value in problem._values(point).items()}
    model, columns = with_values(problem.model, values), list(problem.settings["observe"])
    mean, noise, slopes, curvature, loss, misfit = jax.device_get(_inspect(problem, point))
    is_data, data = np.asarray(problem._is_data), np.asarray(problem._observed.values)
    verdict, bounds = identifiability(problem, point, slopes, curvature), on_bounds(problem, point)

    below = negatives(problem, values)
    notes = [*problem.warnings, *below]
    if run.converged is False:
        text = f"{run.method} did not converge. Give it more iterations, or use hybrid."
        notes.append(Notice(Code.NOT_CONVERGED, text))
    if bounds:
        text = f"On a bound, so set by it and not by the data: {listing(bounds, 30)}."
        notes.append(Notice(Code.ON_BOUND, text))
    if verdict.undetermined:
        text = f"{verdict.summary} Quantities such as R0 need an interval: use profile."
        notes.append(Notice(Code.UNDETERMINED, text))
    try:
        reproduction = float(r0(model))
    except (InputError, ComputationError) as error:
        reproduction = None
        if model.infected:
            notes.append(Notice(Code.NO_R0, f"No R0 is given. {error}"))

    family, settings = problem._family, problem.settings
    named_noise = dict(zip(columns, noise[:, 0].tolist(), strict=True)) if family.noise_name else {}
    estimated = len(named_noise) - len(settings["noise"]) if family.is_likelihood else 1
    count, weights = len(values) + estimated, np.asarray(problem._observed.weights)[is_data]
    deviance = 2 * float(misfit) - (0 if family.is_likelihood else np.log(weights).sum())
    has_criteria, shown = settings["loss"] != "integral", is_data.any(0)
    return Fit(
        **vars(run),
        problem=problem,
        model=model,
        parameters={name: float(value) for name, value in values.items()},
        loss=float(loss),
        rmse=float(np.sqrt(np.mean((mean - data)[is_data] ** 2))),
        r0=reproduction,
        noise=named_noise if has_criteria else {},
        aic=float(deviance + 2 * count) if has_criteria else None,
        bic=float(deviance + count * np.log(is_data.sum())) if has_criteria else None,
        on_bounds=bounds,
        identifiability=verdict,
        t=np.asarray(problem._knots)[problem._rows][shown],
        observed=dict(zip(columns, np.where(is_data, data, np.nan)[:, shown], strict=True)),
        fitted=dict(zip(columns, np.where(is_data, mean, np.nan)[:, shown], strict=True)),
        negative=bool(below),
        warnings=tuple(notes),
    )


def noise_assumption(fit: Fit) -> str:
    """What an interval from this fit takes the noise to be."""
    settings, family = fit.problem.settings, fit.problem._family
    if settings["loss"] == "integral":
        raise InputError("The integral loss is not a likelihood. For intervals, fit with another.")
    kind = "gaussian" if settings["loss"] == "squares" else settings["loss"]
    levels = [
        f"{family.noise_name} = {value:.3g} for {column} "
        f"({'assumed' if column in settings['noise'] else 'estimated from the residuals'})"
        for column, value in fit.noise.items()
    ]
    return (
        "; ".join([f"Assumes independent {kind} noise, and parameters within bounds", *levels])
        + "."
    )


def best_of(fits: Sequence[Fit]) -> Fit:
    """The lowest loss. A fit that broke the rule against negative compartments comes last.

    Among fits whose losses differ by rounding, one that is known to have converged is preferred.
    """
    allowed = [f for f in fits if not (f.negative and f.problem.settings["non_negative"])] or fits
    lowest = min(fit.loss for fit in allowed)
    tied = [fit for fit in allowed if fit.loss <= lowest + 1e-6 * abs(lowest)]
    return min(tied, key=lambda fit: (not fit.converged, fit.loss))
