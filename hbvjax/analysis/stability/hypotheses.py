"""What the theorems on global stability assume, as far as the equilibria and bounds show it."""

from hbvjax.analysis.equilibria.states import counts_of

from .evidence import Hypothesis
from .region import Region


def has_r0(region: Region) -> Hypothesis:
    return Hypothesis(
        "there is a disease-free state with an R0", region.r0 is not None, "there is no R0"
    )


def r0_below_one(region: Region) -> Hypothesis:
    return Hypothesis("R0 < 1", region.r0 is not None and region.r0 < 1, "R0 is not below 1")


def no_endemic_state(region: Region) -> Hypothesis:
    return Hypothesis("there is no endemic state", not region.endemic, "there is an endemic state")


def one_stable_state(region: Region) -> Hypothesis:
    count = sum(bool(state.stable) for state in region.states)
    return Hypothesis("exactly one state is stable", count == 1, f"there are {count} stable states")


def no_rival_state(region: Region) -> Hypothesis:
    """Check for uniform persistence: every equilibrium but the attractor must repel."""
    target = region.attractor
    occupied = (counts_of(target) > 0) & region.problem.structure.is_coupled
    rivals = [
        state
        for state in region.states
        if state is not target
        and (state.stable is not False or (counts_of(state)[occupied] > 0).all())
    ]
    stable = sum(bool(state.stable) for state in region.states)
    fault = f"there are {stable} stable states" if stable > 1 else "the equilibrium is not unique"
    return Hypothesis("every other equilibrium is unstable and on the boundary", not rivals, fault)


def bounded(region: Region) -> Hypothesis:
    return Hypothesis(
        "every population is bounded", region.bounded, "a population has no known bound"
    )
