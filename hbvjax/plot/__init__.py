"""`hbvjax.plot`. Each function draws on the axes `ax`, or on new ones, and returns them."""

from .analysis import (
    bifurcation,
    effective_reproduction,
    global_sensitivity,
    r0_contours,
    sensitivity,
)
from .control import controlled, controls, cost_effectiveness, frontier
from .diagram.drawing import flow_diagram
from .diagram.tikz import flow_diagram_tikz
from .dynamics import parameter_sweep, phase_portrait, trajectory
from .fitting import autocorrelation, convergence, fit, residuals
from .labels import symbols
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
    "flow_diagram_tikz",
    "frontier",
    "global_sensitivity",
    "holdout",
    "parameter_sweep",
    "phase_portrait",
    "profile",
    "projection",
    "r0_contours",
    "residuals",
    "sensitivity",
    "symbols",
    "trajectory",
    "waterfall",
]
