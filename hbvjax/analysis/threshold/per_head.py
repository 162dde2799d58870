"""F and V at a state where people are infected, as rates per infected head.

A derivative would not do there: that of beta*S*I/N has a term from the I in N. Instead each term
of an equation is put down to the infected class that it is a multiple of, and divided by that.
"""

from collections.abc import Collection, Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray, is_traced, select
from hbvjax.common.linear_algebra import Square
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.flows import Infection
from hbvjax.structure.derived import ModelStructure
from hbvjax.structure.table import Evaluator
from hbvjax.structure.terms import (
    Product,
    Terms,
    substituted_terms,
    total,
    vanishing_names,
    without_brackets,
)

from .faults import first_of
from .next_generation import next_generation_radius


def _new_cases(structure: ModelStructure, name: str, carriers: Collection[str]) -> Terms:
    """Sum a compartment's new cases, with moves from a class that has only another infection."""
    marked = (f.rate for f in structure.flows if isinstance(f, Infection) and f.target == name)
    parts = list(marked)
    is_alone = set(carriers) >= set(structure.infected)
    for one in structure.transfers:
        if one.target != name or one.source not in structure.infected or is_alone:
            continue
        if one.source in carriers and one.infection:
            parts.append(
                -without_brackets(one.rate).where(
                    lambda p: len(set(vanishing_names(p)) & set(carriers)) < 2
                )
            )
        elif one.source not in carriers and not one.infection:
            parts.append(one.rate)
    return total(parts)


def _cause(product: Product, name: str, carriers: list[str], is_new: bool) -> str | None:
    """Choose the infected class that a term is put down to.

    In a*y*(1 - x), which fills x, the cause of a*y*x is y. That of a loss is the loser.
    """
    found = [other for other in vanishing_names(product) if other in carriers]
    return min(found, key=lambda other: (other == name) == is_new, default=None)


def _row(
    terms: Terms,
    name: str,
    carriers: list[str],
    values: Mapping[str, Number],
    is_new: bool,
    library: ModuleType,
) -> list[Number]:
    evaluate, terms = Evaluator(values, library), without_brackets(terms)
    row = dict.fromkeys(carriers, 0.0)
    for product, number in terms.items():
        if cause := _cause(product, name, carriers, is_new):
            row[cause] += number * evaluate.product(product) / values[cause]
    # The others, such as S*(1 - exp(-b*I)), are shared out by what each class would cause alone.
    rest = terms.where(lambda product: _cause(product, name, carriers, is_new) is None)
    if readers := [other for other in carriers if other in rest.reads]:
        rest = rest - substituted_terms(rest, dict.fromkeys(carriers, Terms()))
        alone = [
            evaluate(substituted_terms(rest, {c: Terms() for c in carriers if c != one}))
            for one in readers
        ]
        together = library.where(sum(alone) != 0, sum(alone), 1.0)
        for reader, own in zip(readers, alone, strict=True):
            row[reader] += evaluate(rest) * own / together / values[reader]
    return list(row.values())


def rates_per_head(
    structure: ModelStructure,
    carriers: list[str],
    values: Mapping[str, Number],
    library: ModuleType = np,
) -> tuple[Float[AnyArray, "*batch n n"], Float[AnyArray, "*batch n n"]]:
    """F and V over the carriers of one infection, each of which must be above zero in `values`."""
    shape, size = np.broadcast_shapes(*map(np.shape, values.values())), len(carriers)
    gains, losses = [], []
    for name in carriers:
        cases = _new_cases(structure, name, carriers)
        gains += _row(cases, name, carriers, values, True, library)
        losses += _row(cases - structure.equations[name], name, carriers, values, False, library)

    def matrices(cells: list[Number]) -> AnyArray:
        stacked = library.stack([library.broadcast_to(one, shape) for one in cells], axis=-1)
        return stacked.reshape(*shape, size, size)

    return matrices(gains), matrices(losses)


def _traced_radius(new: Square, transitions: Square) -> Float[Array, ""]:
    everyone = np.arange(len(new))
    is_defined = (
        first_of(next_generation_radius(*jax.lax.stop_gradient((new, transitions)), everyone)[1])
        == 0
    )
    # Harmless matrices where it is undefined, or NaN would reach the derivatives at other times.
    identity = jnp.eye(len(new))
    value, _ = next_generation_radius(
        *select(is_defined, (new, transitions), (identity, identity)), everyone
    )
    return jnp.where(is_defined, value, jnp.nan)


def generation_radius(new: AnyArray, transitions: AnyArray) -> AnyArray:
    """Return the spectral radius of each F V^-1. NaN where the infected would grow without F."""
    if is_traced((new, transitions)):
        return jnp.vectorize(_traced_radius, signature="(n,n),(n,n)->()")(new, transitions)
    finite = np.isfinite(np.asarray(new + transitions)).all((-2, -1), keepdims=True)
    identity = np.eye(new.shape[-1])
    leaving = np.linalg.eigvals(np.where(finite, transitions, identity)).real.min(-1) > 0
    defined = finite & np.expand_dims(leaving, (-2, -1))
    matrices = np.where(defined, new, 0.0) @ np.linalg.inv(np.where(defined, transitions, identity))
    return np.where(defined[..., 0, 0], np.abs(np.linalg.eigvals(matrices)).max(-1), np.nan)
