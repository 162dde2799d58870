"""What the data determine, from the sensitivity matrix at the fit."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import listing
from hbvjax.common.notices import Verdict
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.structural.identify import structure_of_fit
from hbvjax.fitting.structural.verdict import StructuralIdentifiability

_WIDEST_ERROR = 0.5
_SOLVER_NOISE = 1e-6
_NEAR_BOUND = 1e-3
_LITTLE, _MOST = 0.25, 0.75  # the share of a prior's variance that the data take away


class Source(Verdict):
    """What an estimate comes from."""

    DATA = "data"
    BOTH = "both"
    PRIOR = "prior"


class Cause(Verdict):
    """Why a parameter is not determined."""

    MODEL = "model"
    DATA = "data"


_CAUSES = {
    Cause.MODEL: "The model is the cause, and no amount of these series would help",
    Cause.DATA: "The data are the cause, and more or better ones would help",
}
_SOURCES = {
    Source.DATA: "From the data",
    Source.BOTH: "From the data and the priors together",
    Source.PRIOR: "From the prior, with little from the data",
}


@dataclass(frozen=True)
class Identifiability(Tabular):
    """What the data determine near a fit: a direction with a standard error under 50%.

    `standard_errors` is None for a parameter that is not determined or sits on a bound. Each of
    `combinations` and `free_directions` maps parameters to exponents of a product. `rank` counts
    the directions that move the fitted values at all, each of which costs a degree of freedom.

    With priors all this counts them too, and `sources` says what each estimate comes from.

    `causes` says of each undetermined parameter whether the "model" or the "data" are the cause,
    by the `structural` analysis of `identify`. It is empty where that cannot be made quickly.
    """

    determined_directions: int
    singular_values: np.ndarray
    standard_errors: dict[str, float | None]
    undetermined: tuple[str, ...]
    combinations: tuple[dict[str, float], ...]
    free_directions: tuple[dict[str, float], ...]
    rank: int = 0
    sources: dict[str, Source] = field(default_factory=dict)
    causes: dict[str, Cause] = field(default_factory=dict)
    structural: StructuralIdentifiability | None = None

    @property
    def why(self) -> str:
        """Whether the model or the data leave parameters undetermined, as sentences."""
        text = ""
        for cause, words in _CAUSES.items():
            if names := [name for name, one in self.causes.items() if one is cause]:
                which = "" if len(names) == len(self.causes) else f", for {listing(names, 30)}"
                text += f" {words}{which}."
            if names and cause is Cause.MODEL and self.structural:
                text += f" {self.structural.cure}"
        return text

    @property
    def summary(self) -> str:
        count = len(self.standard_errors)
        evidence = "The data and the priors" if self.sources else "The data"
        text = f"{evidence} determine {self.determined_directions} of {count} parameter directions."
        if self.undetermined:
            text += (
                f" {len(self.undetermined)} of {count} parameters are not determined: "
                f"{listing(self.undetermined, 30)}.{self.why}"
            )
        for source, words in _SOURCES.items():
            if names := [name for name, one in self.sources.items() if one is source]:
                text += f" {words}: {listing(names, 30)}."
        short = [product_text(powers) for powers in self.combinations if 1 < len(powers) <= 4]
        return text + (f" Determined only together: {'; '.join(short)}." if short else "")

    def to_frame(self) -> Frame:
        rows = [(n, n not in self.undetermined, e) for n, e in self.standard_errors.items()]
        table = frame(rows, columns=["parameter", "determined", "standard_error"])
        if self.sources:
            table["comes_from"] = [str(self.sources.get(name, "")) for name in self.standard_errors]
        return table


def product_text(powers: dict[str, float]) -> str:
    return " * ".join(name if p == 1 else f"{name}^{p:g}" for name, p in powers.items())


def on_bounds(objective: FitObjective, point: np.ndarray) -> dict[str, str]:
    found = {}
    rows = zip(objective.free.items(), point, objective.lower, objective.upper, strict=True)
    for (name, box), value, low, high in rows:
        if np.isinf(box.upper):
            continue
        near = _NEAR_BOUND * (high - low)
        # In a wide box, a small value may be near its lower bound and yet many times as large.
        near_low = near if box.log else min(near, 0.01 * abs(low) + 1e-5 * near)
        if high - value < near or value - low < near_low:
            found[name] = "upper" if high - value < near else "lower"
    return found


def _products(directions: np.ndarray, names: list[str]) -> tuple[dict[str, float], ...]:
    """Choose a basis of these directions in which each product has one parameter of its own."""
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


def _numerical_rank(jacobian: np.ndarray, scales: list[np.ndarray]) -> int:
    """Find the Jacobian's rank, with columns of unit length so that units do not matter.

    A column that is tiny on each of the `scales` is the solver's noise, and is not scaled up.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    matters = np.any([lengths * s > _SOLVER_NOISE * (lengths * s).max() for s in scales], axis=0)
    if not matters.any():
        return 0
    return int(np.linalg.matrix_rank(jacobian[:, matters] / lengths[matters], rtol=_SOLVER_NOISE))


class _Estimates(NamedTuple):
    verdict: Identifiability
    errors: dict[str, float]  # also where they are too wide to report, and infinite if unseen


def _local_analysis(
    objective: FitObjective, point: np.ndarray, jacobian: np.ndarray, curvature: np.ndarray
) -> _Estimates:
    relative, width = _relative(objective, point), objective.upper - objective.lower
    weighted = np.nan_to_num(np.sqrt(curvature)[:, None] * jacobian)
    weighted, of_the_rest = np.split(weighted, [objective.is_data.size])
    absorbed = _numerical_rank(weighted, [relative, width])
    # The integral loss has more nodes than data, and they bring no more information.
    points = objective.data_points
    weighted *= np.sqrt(points / np.count_nonzero(objective.observed.weights))
    if not objective.settings.fixed_noise:
        has_sigma = [not one.distribution.is_of_counts for one in objective.settings.series]
        rows = np.repeat(has_sigma, objective.is_data.shape[1])
        weighted[rows] *= np.sqrt(max(points - absorbed, 0) / points)
    return _from_root(objective, point, np.vstack([weighted, of_the_rest]), absorbed)


def _relative(objective: FitObjective, point: np.ndarray) -> np.ndarray:
    """Return the change in each coordinate that is a relative change of 1 in its value."""
    width = objective.upper - objective.lower
    logs, coordinates = objective.is_log, objective.coordinates
    values, derivatives = coordinates.values(point), coordinates.derivatives(point)
    at_zero = np.abs(point) < 1e-8 * width
    relative = np.where(logs, 1.0, np.where(at_zero, width, np.abs(values) / derivatives))
    # A value that may have either sign is not unknown for being near zero.
    is_signed = ~logs & (objective.bounds[0] < 0) & (objective.bounds[1] > 0)
    return np.where(is_signed, np.maximum(relative, width / 4), relative)


def _from_root(
    objective: FitObjective, point: np.ndarray, root: np.ndarray, absorbed: int
) -> _Estimates:
    names, width = list(objective.free), objective.upper - objective.lower
    relative, derivatives = _relative(objective, point), objective.coordinates.derivatives(point)
    bound = on_bounds(objective, point)
    padded = np.vstack([root * relative, np.zeros((len(names), len(names)))])
    _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    strengths = np.where(strengths > _SOLVER_NOISE * strengths[0], strengths, 0.0)

    seen = strengths > 0
    rank = int((strengths > 1 / _WIDEST_ERROR).sum())
    errors = np.linalg.norm(directions[seen] / strengths[seen, None], axis=0)
    hidden = np.linalg.norm(directions[~seen], axis=0) > 1e-3
    is_undetermined = hidden | (errors > _WIDEST_ERROR) | (errors * relative > width / 2)
    errors = errors * relative * derivatives
    verdict = Identifiability(
        determined_directions=rank,
        singular_values=strengths,
        standard_errors={
            name: None if free or name in bound else float(error)
            for name, free, error in zip(names, is_undetermined, errors, strict=True)
        },
        undetermined=tuple(name for name, free in zip(names, is_undetermined, strict=True) if free),
        combinations=_products(directions[:rank], names),
        free_directions=_products(directions[rank:], names),
        rank=absorbed,
    )
    return _Estimates(verdict, dict(zip(names, np.where(hidden, np.inf, errors), strict=True)))


def with_causes(objective: FitObjective, verdict: Identifiability) -> Identifiability:
    """Find whether perfect data would determine what these do not."""
    if not verdict.undetermined or not (found := structure_of_fit(objective)):
        return verdict
    hidden = found.unidentifiable
    causes = {name: Cause.MODEL if name in hidden else Cause.DATA for name in verdict.undetermined}
    return replace(verdict, causes=causes, structural=found)


def identifiability_from(
    objective: FitObjective, point: np.ndarray, root: np.ndarray, rank: int
) -> Identifiability:
    """Judge identifiability from a root of the information, which is root' root."""
    return _from_root(objective, point, root, rank).verdict


def identifiability(
    objective: FitObjective, point: np.ndarray, jacobian: np.ndarray, curvature: np.ndarray
) -> Identifiability:
    """Judge identifiability from the fitted values' Jacobian and their Gauss-Newton weights."""
    verdict, errors = _local_analysis(objective, point, jacobian, curvature)
    size, priors = objective.before_priors, objective.settings.priors
    if not priors:
        return verdict
    needs_priors = _local_analysis(
        objective, point, jacobian[:size], curvature[:size]
    ).verdict.undetermined
    information = dict(zip(priors, curvature[size:], strict=True))
    moves_data = dict(zip(errors, np.nan_to_num(jacobian[:size]).any(0), strict=True))
    sources = {}
    for name, error in errors.items():
        # A flat prior has no variance to take away, so it is the source only if no datum moves.
        learnt = 1 - error**2 * information.get(name, 0.0) if np.isfinite(error) else 0.0
        learnt = learnt if information.get(name) else float(moves_data[name])
        if name in priors and learnt < _LITTLE:
            sources[name] = Source.PRIOR
        elif name in priors or name not in verdict.undetermined:
            sources[name] = Source.BOTH if name in needs_priors or learnt < _MOST else Source.DATA
    return replace(verdict, sources=sources)
