"""The direction of the bifurcation at R0 = 1 (Castillo-Chavez and Song, 2004)."""

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from hbvjax.analysis.system import System
from hbvjax.common.notices import Verdict
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .problem import EquilibriumProblem
from .states import linearised, reduction_at


class Direction(Verdict):
    FORWARD = "forward"
    BACKWARD = "backward"  # endemic states exist with R0 below 1
    DEGENERATE = "degenerate"  # the theorem does not decide


@program(Effort.LOW)
def _curvature(system: System, y: Array, along: Array) -> Array:
    return jax.jvp(lambda y: jax.jvp(system.rate, (y,), (along,))[1], (y,), (along,))[1]


def curvature_at(problem: EquilibriumProblem, along: np.ndarray) -> np.ndarray:
    """Return the second derivative of the rates in this direction, at the disease-free state."""
    # Just inside, where a rate that has its derivative only as a limit has one.
    inside = problem.reference + 1e-40 * problem.structure.is_infected * problem.scales
    return np.asarray(_curvature(problem.system, inside, along))


def direction_at(problem: EquilibriumProblem) -> Direction:
    """Return the sign of Castillo-Chavez and Song's coefficient a, at the disease-free state."""
    y, infected, scales = problem.reference, problem.structure.is_infected, problem.scales
    reduction = reduction_at(problem, y)
    jacobian = np.asarray(linearised(problem.system, y).jacobian)
    jacobian = np.where(problem.structure.is_coupled[:, None], jacobian, 0.0)
    reduced = reduction.of(jacobian)
    values, lefts, rights = scipy.linalg.eig(reduced, left=True)
    fastest = max(np.abs(values).max(), np.abs(np.diag(reduced)).max())
    zero, *others = np.argsort(np.abs(values))
    if others and abs(values[others[0]]) <= max(100 * abs(values[zero]), 1e-13 * fastest):
        return Direction.DEGENERATE
    right = reduction.directions @ rights[:, zero].real
    right /= (right / scales)[infected][np.abs(right / scales)[infected].argmax()]
    left = lefts[:, zero].real / (lefts[:, zero].real @ right[reduction.kept])
    curvature = curvature_at(problem, right)
    a = left @ curvature[reduction.kept]
    usual = np.abs(left) @ (np.abs(jacobian) @ np.abs(right))[reduction.kept]
    if not abs(a) > max(1e-9 * np.abs(left) @ np.abs(curvature[reduction.kept]), 1e-13 * usual):
        return Direction.DEGENERATE
    return Direction.BACKWARD if a > 0 else Direction.FORWARD
