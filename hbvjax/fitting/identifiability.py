"""What the data determine, from the sensitivity matrix at the fit."""

from dataclasses import dataclass

import numpy as np

from hbvjax.common.errors import listing
from hbvjax.common.results import Frame, Tabular, frame

from .objective import FitObjective

_WIDEST_ERROR = 0.5
_SOLVER_NOISE = 1e-6
_NEAR_BOUND = 1e-3


@dataclass(frozen=True)
class Identifiability(Tabular):
    """A local verdict. A direction is determined when its standard error is under 50%.

    `standard_errors` is None for a parameter that is not determined or sits on a bound. Each of
    `combinations` and `free_directions` maps parameters to exponents of a product. `rank` counts
    the directions that move the fitted values at all, each of which costs a degree of freedom.
    """

    determined_directions: int
    singular_values: np.ndarray
    standard_errors: dict[str, float | None]
    undetermined: tuple[str, ...]
    combinations: tuple[dict[str, float], ...]
    free_directions: tuple[dict[str, float], ...]
    rank: int = 0

    @property
    def summary(self) -> str:
        count = len(self.standard_errors)
        text = f"The data determine {self.determined_directions} of {count} parameter directions."
        if self.undetermined:
            text += (
                f" {len(self.undetermined)} of {count} parameters are not determined: "
                f"{listing(self.undetermined, 30)}."
            )
        short = [product(powers) for powers in self.combinations if 1 < len(powers) <= 4]
        return text + (f" Determined only together: {'; '.join(short)}." if short else "")

    def to_frame(self) -> Frame:
        rows = [(n, n not in self.undetermined, e) for n, e in self.standard_errors.items()]
        return frame(rows, columns=["parameter", "determined", "standard_error"])


def product(powers: dict[str, float]) -> str:
    return " * ".join(name if p == 1 else f"{name}^{p:g}" for name, p in powers.items())


def on_bounds(objective: FitObjective, point: np.ndarray) -> dict[str, str]:
    found = {}
    rows = zip(objective.free.items(), point, objective.lower, objective.upper, strict=True)
    for (name, box), value, low, high in rows:
        near = _NEAR_BOUND * (high - low)
        # In a wide box, a small value may be near its lower bound and yet many times as large.
        near_low = near if box.log else min(near, 0.01 * abs(low) + 1e-5 * near)
        if high - value < near or value - low < near_low:
            found[name] = "upper" if high - value < near else "lower"
    return found


def _products(directions: np.ndarray, names: list[str]) -> tuple[dict[str, float], ...]:
    """A basis of the same space in which each product has one parameter of its own."""
    import scipy.linalg  # slow to import

    if not len(directions):
        return ()
    _, order = scipy.linalg.qr(directions, mode="r", pivoting=True)
    own = np.sort(order[: len(directions)])
    rows = np.linalg.solve(directions[:, own], directions).round(2)
    return tuple(
        {name: float(p) for name, p in zip(names, row, strict=True) if abs(p) >= 0.05}
        for row in rows
    )


def _numerical_rank(slopes: np.ndarray, scales: list[np.ndarray]) -> int:
    """With columns of unit length, so that neither a parameter's unit nor its value matters.

    A column that is tiny on each of the `scales` is the solver's noise, and is not scaled up.
    """
    lengths = np.linalg.norm(slopes, axis=0)
    matters = np.any([lengths * s > _SOLVER_NOISE * (lengths * s).max() for s in scales], axis=0)
    if not matters.any():
        return 0
    return int(np.linalg.matrix_rank(slopes[:, matters] / lengths[matters], rtol=_SOLVER_NOISE))


def identifiability(
    objective: FitObjective, point: np.ndarray, slopes: np.ndarray, curvature: np.ndarray
) -> Identifiability:
    """`slopes` are those of the fitted values in the coordinates, and `curvature` their weights."""
    names = list(objective.free)
    width = objective.upper - objective.lower
    logs = np.array([box.log for box in objective.free.values()])
    bound = on_bounds(objective, point)
    at_zero = np.abs(point) < 1e-8 * width
    relative = np.where(logs, 1.0, np.where(at_zero, width, np.abs(point)))
    # A value that may have either sign is not unknown for being near zero.
    is_signed = ~logs & (objective.lower < 0) & (objective.upper > 0)
    relative = np.where(is_signed, np.maximum(relative, width / 4), relative)
    weighted = np.nan_to_num(np.sqrt(curvature)[:, None] * slopes)
    whitened, absorbed = weighted * relative, _numerical_rank(weighted, [relative, width])
    # The integral loss has more nodes than data, and they bring no more information.
    points = objective.data_points
    whitened *= np.sqrt(points / np.count_nonzero(objective.observed.weights))
    padded = np.vstack([whitened, np.zeros((len(names), len(names)))])
    _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    strengths = np.where(strengths > _SOLVER_NOISE * strengths[0], strengths, 0.0)
    if objective.family.noise_name == "sigma" and not objective.settings.fixed_noise:
        strengths = strengths * np.sqrt(max(points - absorbed, 0) / points)

    seen = strengths > 0
    rank = int((strengths > 1 / _WIDEST_ERROR).sum())
    errors = np.linalg.norm(directions[seen] / strengths[seen, None], axis=0)
    hidden = np.linalg.norm(directions[~seen], axis=0) > 1e-3
    loose = hidden | (errors > _WIDEST_ERROR) | (errors * relative > width / 2)
    errors = errors * np.where(logs, np.exp(np.where(logs, point, 0)), relative)
    return Identifiability(
        determined_directions=rank,
        singular_values=strengths,
        standard_errors={
            name: None if free or name in bound else float(error)
            for name, free, error in zip(names, loose, errors, strict=True)
        },
        undetermined=tuple(name for name, free in zip(names, loose, strict=True) if free),
        combinations=_products(directions[:rank], names),
        free_directions=_products(directions[rank:], names),
        rank=absorbed,
    )
