"""The chapter on chance: the jump process, or the noise."""

import contextlib
from functools import partial

import numpy as np

from hbvjax.analysis.paths import infectious
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.model.dynamics import has_noise
from hbvjax.model.quantities import Quantity
from hbvjax.model.values import infected_mask, initial_numbers
from hbvjax.reporting.monte_carlo import chance_lines, run_lines
from hbvjax.reporting.section import Section
from hbvjax.reporting.stochastic import ensemble_exhibits
from hbvjax.reporting.study import Study
from hbvjax.solve.stochastic.ensemble import simulate_stochastic
from hbvjax.solve.stochastic.process import Simulator

_RUNS, _TIMES, _MOST_SHOWN = 1000, 101, 4
_MOST_FOR_EXACT = 10_000  # individuals
_MANY = 1000  # infected
_MOST_STEPS = 200_000


def _total_of(names: tuple[str, ...]) -> Quantity:
    return lambda t, x: x[names].sum()


def _runs(study: Study, section: Section) -> None:
    model, groups = study.model, study.groups
    method = Simulator.EXACT if initial_numbers(model).sum() <= _MOST_FOR_EXACT else Simulator.TAU
    names = (infectious(model) if model.infected else groups.collapsed(model.compartments))[
        :_MOST_SHOWN
    ]
    result = study.costly(
        "chance",
        lambda: simulate_stochastic(
            model,
            np.linspace(*model.span, _TIMES),
            method=None if has_noise(model) else method,
            runs=_RUNS,
            seed=study.seed,
            outputs={name: _total_of(groups.members(name)) for name in names},
            max_steps=_MOST_STEPS,
        ),
    )
    section.say(" ".join(run_lines(result)))
    section.show("chance", ensemble_exhibits(result))


def chance(study: Study, section: Section) -> None:
    section.basis, lines = f"At {study.values}.", []
    with contextlib.suppress(InputError, ComputationError):  # an earlier chapter has said why
        lines = chance_lines(study.analysis)
    for line in lines:
        section.say(f"At {study.steady_values}: {line}")
        section.find(line)
    infected = initial_numbers(study.model)[infected_mask(study.model)].sum()
    if infected > _MANY and not has_noise(study.model):
        section.say(
            "With so many infected at the start, chance matters little until they are few. For "
            "stochastic runs, use hbvjax simulate --stochastic tau."
        )
        return
    section.attempt("No runs", partial(_runs, study, section))
