"""Sensitivity over ranges of parameters: partial rank correlations and Sobol indices."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hbvjax.analysis.threshold.batch import r0_batch
from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.errors import ComputationError, InputError, require_count
from hbvjax.common.notices import Code, Notice, having, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import info_of
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import checked_bounds
from hbvjax.model.quantities import Quantity
from hbvjax.model.values import constant_parameters, without_weights
from hbvjax.runtime.eager import eager
from hbvjax.solve.batches.batch import solve_batch
from hbvjax.solve.failures import accuracy_warnings, failure_causes, failure_warnings
from hbvjax.solve.options import Solver, solver_options, with_tolerances_scaled

from .local import means_r0
from .resolution import require_resolved

Ranges = Mapping[str, tuple[float, float]]
_RESAMPLES = 200
_NARROW = "Narrow the ranges."


@dataclass(frozen=True)
class GlobalSensitivity(Tabular):
    """Sampled indices. `indices[kind][parameter]` is the estimate and its 95% interval.

    The kinds are `prcc`, or `first_order` and `total`.
    """

    indices: dict[str, dict[str, tuple[float, float, float]]]
    ranges: dict[str, tuple[float, float]]
    inputs: np.ndarray
    outputs: np.ndarray
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        rows = [(n, kind, *row) for kind, rows in self.indices.items() for n, row in rows.items()]
        return frame(rows, columns=["parameter", "index", "estimate", "lower", "upper"])


def _checked_ranges(model: Model, ranges: Ranges | None) -> dict[str, tuple[float, float]]:
    if ranges is None:
        ranges, numbers = {}, constant_parameters(model)
        for name in without_weights(model, numbers):
            if (value := numbers[name]) != 0:
                low, high = model.parameter_info[name].range
                spread = 0.25 * abs(value)
                ranges[name] = (max(value - spread, low), min(value + spread, high))
    if not ranges:
        raise InputError("Give a range for at least one parameter.")
    info = info_of(model, ranges)
    return {name: checked_bounds(name, bounds, info[name]) for name, bounds in ranges.items()}


def _same_ranks(rough: np.ndarray, fine: np.ndarray) -> bool:
    from scipy import stats

    shifts = stats.rankdata(rough) - stats.rankdata(fine)
    return bool(np.sqrt(np.mean(shifts**2)) <= 0.01 * len(fine))


def _same_spread(rough: np.ndarray, fine: np.ndarray) -> bool:
    size = np.abs(fine).max() or 1.0
    return bool(np.std((rough - fine) / size) <= 0.01 * np.std(fine / size))


def _evaluated(
    model: Model,
    ranges: Ranges,
    of: str | Quantity | None,
    at: float | None,
    unit: np.ndarray,
    agree: Callable[[np.ndarray, np.ndarray], bool],
    solver: Solver,
) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """Map points of the unit cube to inputs, and return those, their outputs and any warnings."""
    options, notes = solver_options(solver), []
    lower, upper = np.array(list(ranges.values())).T
    inputs = lower + unit * (upper - lower)
    sets = dict(zip(ranges, inputs.T, strict=True))
    if of is None or means_r0(model, of):
        outputs = np.asarray(r0_batch(model, sets).r0)
        if np.isnan(outputs).all():
            r0(model)  # says why, if the model itself has none
    else:
        times, wanted = [model.span[1] if at is None else at], {"value": of}
        fine = solve_batch(model, sets, times, wanted, options)
        ok, status = np.asarray(fine.ok), np.asarray(fine.status)
        notes = failure_warnings(
            ok, "samples", "" if ok.all() else f"{failure_causes(status[~ok])} {_NARROW}"
        )
        notes += accuracy_warnings(status[ok], "samples") + having(
            Code.TIMING_UNKNOWN, fine.warnings
        )
        rough = solve_batch(model, sets, times, wanted, with_tolerances_scaled(options, 100))
        roughly, outputs = (np.asarray(one.values["value"])[:, 0] for one in (rough, fine))
        require_resolved(roughly, outputs, lambda *both: _is_constant(both[1]) or agree(*both))
    if _is_constant(outputs[np.isfinite(outputs)]):
        raise ComputationError("The output is undefined or constant over these ranges.")
    return inputs, outputs, notes


def _is_constant(values: np.ndarray) -> bool:
    return not values.size or bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def _rows(names: Ranges, *columns: np.ndarray) -> dict[str, tuple[float, float, float]]:
    return dict(zip(names, map(tuple, np.column_stack(columns).tolist()), strict=True))


@eager()
def prcc(
    model: Model,
    ranges: Ranges | None = None,
    of: str | Quantity | None = None,
    *,
    at: float | None = None,
    samples: int = 2048,
    seed: int = 0,
    solver: Solver = "auto",
) -> GlobalSensitivity:
    """Partial rank correlations, on a Latin hypercube.

    Args:
        model: The model.
        ranges: The range over which each parameter is uniform. By default, every parameter is
            within 25% of its value.
        of: The output, as an expression or a function of (t, x). By default, R0.
        at: The time at which to take `of`. By default, the end of the span.
        samples: How many sets of parameters to draw.
        seed: For the samples.
        solver: As for `simulate`. More than 2% of failed solves raise `ComputationError`.

    Returns:
        In `indices["prcc"][parameter]`, the estimate and the ends of its 95% interval.
    """
    from scipy import stats  # slow to import

    ranges = _checked_ranges(model, ranges)
    require_count("samples", samples, len(ranges) + 5)
    unit = stats.qmc.LatinHypercube(len(ranges), rng=seed).random(samples)
    inputs, outputs, notes = _evaluated(model, ranges, of, at, unit, _same_ranks, solver)
    kept = np.isfinite(outputs)
    if kept.sum() < len(ranges) + 5:
        raise ComputationError("Nearly every sample failed. Narrow the ranges.")
    if not kept.all() and not having(Code.SAMPLES_FAILED, notes):
        text = f"{(~kept).sum()} of {samples} samples have no value, and are left out."
        notes.append(Notice(Code.SAMPLES_FAILED, text))
    warn(notes)
    ranks = stats.rankdata(np.column_stack([inputs, outputs])[kept], axis=0)
    # The ridge keeps the inverse finite where the output is monotone in one parameter alone.
    precision = np.linalg.inv(np.corrcoef(ranks.T) + 1e-12 * np.eye(len(ranges) + 1))
    partial = -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1])
    fisher = np.arctanh(partial.clip(-1 + 1e-15, 1 - 1e-15))
    margin = stats.norm.ppf(0.975) / math.sqrt(kept.sum() - len(ranges) - 2)
    rows = _rows(ranges, partial, np.tanh(fisher - margin), np.tanh(fisher + margin))
    return GlobalSensitivity({"prcc": rows}, ranges, inputs, outputs, tuple(notes))


@eager()
def sobol(
    model: Model,
    ranges: Ranges | None = None,
    of: str | Quantity | None = None,
    *,
    at: float | None = None,
    samples: int = 2048,
    seed: int = 0,
    solver: Solver = "auto",
) -> GlobalSensitivity:
    """First-order and total Sobol indices, with bootstrap intervals.

    Args:
        model: The model.
        ranges: As for `prcc`.
        of: As for `prcc`.
        at: As for `prcc`.
        samples: A power of two. The model is evaluated `samples * (parameters + 2)` times.
        seed: For the samples and the bootstrap.
        solver: As for `simulate`.

    Returns:
        `indices["first_order"]` and `indices["total"]`, as `prcc` gives its own.
    """
    from scipy import stats

    ranges = _checked_ranges(model, ranges)
    require_count("samples", samples, 2)
    if samples & (samples - 1):
        raise InputError(f"Sobol indices need a power of two as samples, not {samples}.")
    count = len(ranges)
    first, second = np.hsplit(stats.qmc.Sobol(2 * count, rng=seed).random(samples), 2)
    mixed = [np.where(np.arange(count) == i, second, first) for i in range(count)]
    unit = np.vstack([first, second, *mixed])
    inputs, outputs, notes = _evaluated(model, ranges, of, at, unit, _same_spread, solver)
    if not np.isfinite(outputs).all():
        raise ComputationError(
            f"{(~np.isfinite(outputs)).sum()} of {len(outputs)} samples failed, and Sobol indices "
            "need every one. Narrow the ranges, or use PRCC."
        )

    def estimate(chosen: np.ndarray) -> np.ndarray:
        blocks = outputs.reshape(count + 2, 1, samples)[..., chosen] / np.abs(outputs).max()
        # SciPy fails on a single parameter, so the last is given twice.
        given = {"f_A": blocks[0], "f_B": blocks[1], "f_AB": np.vstack([blocks[2:], blocks[-1:]])}
        found = stats.sobol_indices(func=given, n=samples)
        return np.array([found.first_order, found.total_order])[:, :count]

    draws = np.random.default_rng(seed).integers(samples, size=(_RESAMPLES, samples))
    lower, upper = np.percentile([estimate(draw) for draw in draws], [2.5, 97.5], axis=0)
    kinds = zip(("first_order", "total"), estimate(np.arange(samples)), lower, upper, strict=True)
    indices = {kind: _rows(ranges, *columns) for kind, *columns in kinds}
    warn(notes)
    return GlobalSensitivity(indices, ranges, inputs, outputs, tuple(notes))
