"""`hbvjax.plot`. Each function draws on the axes `ax`, or on new ones, and returns them."""

from .analysis import (
    bifurcation,
    effective_reproduction,
    global_sensitivity,
    r0_contours,
    sensitivity,
    trajectory,
)
from .control import controlled, controls, cost_effectiveness, frontier
from .diagram import flow_diagram
from .fitting import autocorrelation, convergence, fit, residuals
from .methods import comparison, waterfall
from .uncertainty import draws, holdout, profile, projection

__all__ = [
    "autocorrelation",
    "bifurcation",
    "comparison",
    "controlled",
    "controls",
    "convergence",
    "cost_effectiveness",
    "draws",
    "effective_reproduction",
    "fit",
    "flow_diagram",
    "frontier",
    "global_sensitivity",
    "holdout",
    "profile",
    "projection",
    "r0_contours",
    "residuals",
    "sensitivity",
    "trajectory",
    "waterfall",
]
