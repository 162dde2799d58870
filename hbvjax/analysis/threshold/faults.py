"""Why a model has no R0."""

import enum
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Fault(enum.IntEnum):
    """Why R0 is undefined, as a number that compiled code can return. The lowest is the cause."""

    NONE = 0
    NOT_PERIODIC = enum.auto()
    NOT_FINITE = enum.auto()
    IMPORTED = enum.auto()
    BELOW_ZERO = enum.auto()
    NEVER_SETTLES = enum.auto()
    DIES_OUT = enum.auto()
    NOT_AN_EQUILIBRIUM = enum.auto()
    NOT_LINEAR = enum.auto()
    NO_WAY_OUT = enum.auto()
    GROWS_WITHOUT_INFECTION = enum.auto()
    NEGATIVE = enum.auto()
    UNRESOLVED = enum.auto()

    @property
    def has_disease_free_state(self) -> bool:
        return self is Fault.NONE or self >= Fault.NOT_LINEAR

    @property
    def is_a_mistake(self) -> bool:
        """Whether the model needs mending. A sound model may also have no R0."""
        sound = (Fault.NONE, Fault.IMPORTED, Fault.NEVER_SETTLES, Fault.DIES_OUT, Fault.NOT_LINEAR)
        return self not in sound

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Fault.NOT_PERIODIC: (
        "The rates do not repeat with the stated `period`, or with that of the events. Give as "
        "`period` the time after which all the rates and events do, on the model's own clock."
    ),
    Fault.NOT_FINITE: (
        "A rate is infinite or not a number when nobody is infected. Look for a division by a "
        "parameter that is zero, or the logarithm of an empty compartment."
    ),
    Fault.IMPORTED: (
        "The model has no disease-free state, and so no R0: infected compartments fill even when "
        "they are empty, as with imported cases. Set that inflow to zero for the R0 of local "
        "spread."
    ),
    Fault.BELOW_ZERO: (
        "The disease-free state, or part of its cycle, is negative, so there is no R0: without "
        "infection, more flows out of a compartment than it holds. Make each outflow vanish with "
        "its source, as min(doses, k*S) does."
    ),
    Fault.NEVER_SETTLES: (
        "The model has no disease-free state: without infection a population grows without "
        "limit or never settles. Balance births and deaths, or state `disease_free` yourself."
    ),
    Fault.DIES_OUT: (
        "The model has no disease-free state: without infection its population dies out, or "
        "dwindles beside another that grows. Balance births and deaths, or state `disease_free` "
        "yourself."
    ),
    Fault.NOT_AN_EQUILIBRIUM: (
        "The model has no disease-free state where `disease_free` puts it: the stated state is "
        "not an equilibrium without infection. Correct it, or leave it out to have it derived."
    ),
    Fault.NOT_LINEAR: (
        "The rates are not linear in the infected near the disease-free state (as with I^0.5), "
        "so R0 is undefined."
    ),
    Fault.NO_WAY_OUT: (
        "The transition matrix V is singular: some infected people never leave the infected "
        "compartments. Give each of them a way out, by recovery or death."
    ),
    Fault.GROWS_WITHOUT_INFECTION: (
        "The infected compartments grow even without new infections, so R0 is undefined. Mark "
        "the flows that create cases as infections."
    ),
    Fault.NEGATIVE: (
        "New infections are negative at the disease-free state, or exceed what their compartment "
        "gains, so R0 is undefined. Check the signs, and what is marked as an infection."
    ),
    Fault.UNRESOLVED: (
        "The rates change too abruptly within the period for R0 to be found to four digits. "
        "Smooth the change, or make it a comparison in t. A period may hold 128 switches or events."
    ),
}


def first_of(faults: Mapping[Fault, Bool[Array, ""] | bool]) -> Int[Array, ""]:
    ordered = sorted(faults)
    return jnp.select([jnp.asarray(faults[one]) for one in ordered], [*map(int, ordered)], 0)
