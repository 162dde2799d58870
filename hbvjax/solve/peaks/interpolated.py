"""Peaks for the back ends that locate no events: delays, fractional orders and diffrax's solvers.

The span is cut into pieces, at every breakpoint and in between. On each, the quantity is a
polynomial through its values at Gauss's points, and a peak is a root of its slope or an end of the
piece. The cuts are moved until the polynomials that matter have converged, and their integrals
agree with the solver's, which shows up a spike between the points. The last solve has derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray

from .running import Peak

_PIECES, _POINTS, _PASSES = 128, 9, 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_POINTS)
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
_TO_TAIL = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, _POINTS - 1))[-2:]
# A root on a cut must be found from one side, so each piece is searched a little past its ends.
_SEARCHED = np.linspace(-1.001, 1.001, 17)
_LEAST_TOLERANCE, _TOLERANCES, _FAILS = 1e-9, 30, 300

Cuts: TypeAlias = Float[Array, "cuts members"]
# From times to the quantities and their integrals there, and whether each member was solved.
Solve: TypeAlias = Callable[
    [Float[Array, "times members"]], tuple[Float[Array, "members 2 peaks times"], Array]
]


class _Pieces(NamedTuple):
    """One quantity in one member."""

    start: Float[Array, ""]  # its value there
    powers: Float[Array, "pieces points"]  # the highest first, of a variable from -1 to 1
    errors: Float[Array, " pieces"]
    excess: Float[Array, " pieces"]  # of those that may hold a peak, over the largest value


def _times(cuts: Cuts) -> Float[Array, "times members"]:
    """List the start, and then each piece's points and its end."""
    first, last = cuts[:-1, None], cuts[1:, None]
    inside = jnp.minimum(first + (last - first) * (1 + _NODES[:, None]) / 2, last)
    return jnp.concatenate(
        [cuts[:1], jnp.concatenate([inside, last], 1).reshape(-1, cuts.shape[1])]
    )


def _pieces(cuts: Float[Array, " cuts"], solved: Float[Array, "2 times"]) -> _Pieces:
    values = solved[0, 1:].reshape(-1, _POINTS + 1)[:, :-1]
    still, totals, edges = jax.lax.stop_gradient((values, solved[1, :: _POINTS + 1], cuts))
    widths, shortest = jnp.diff(edges), 1e-6 * (edges[-1] - edges[0]) + 1e-300
    missed = jnp.abs(jnp.diff(totals) - widths * (still @ _WEIGHTS) / 2) / (widths + shortest)
    errors = jnp.abs(still @ _TO_TAIL.T).sum(1) + missed
    tops = still.max(1)
    matters = tops + jnp.ptp(still, axis=1) + 1e3 * errors >= jax.lax.cummax(tops)
    excess = jnp.where(matters, errors, 0.0) / (jnp.abs(still).max() + 1e-300)
    return _Pieces(solved[0, 0], values @ _TO_POWERS.T, errors, excess)


def _newton(powers: Array, x: Array, low: AnyArray, high: AnyArray) -> Array:
    slope, bend = (jnp.polyval(jnp.polyder(powers, order), x) for order in (1, 2))
    new = x - jnp.where(bend < 0, slope, 0.0) / jnp.where(bend < 0, bend, 1.0)
    return new + jax.lax.stop_gradient(jnp.clip(new, low, high) - new)


def _candidates(powers: Float[Array, " points"], error: Array) -> tuple[Array, Array]:
    """Return the places in a piece at which a peak may lie, with the ends first and last."""
    slopes = jnp.polyval(jnp.polyder(powers), _SEARCHED)
    low, high = _SEARCHED[:-1], _SEARCHED[1:]
    roots = jax.lax.fori_loop(0, 8, lambda _, x: _newton(powers, x, low, high), (low + high) / 2)
    places = jnp.concatenate([-jnp.ones(1), roots, jnp.ones(1)])
    is_root = jnp.pad((slopes[:-1] > 0) & (slopes[1:] <= 0), 1)
    # An end must not win by its error against a root beside it, whose time has a derivative.
    handicap = jnp.where(is_root, 0.0, np.pad(np.full(len(low), np.inf), 1) + 3 * error)
    return places, jnp.polyval(powers, places) - handicap


def _running(cuts: Float[Array, " cuts"], pieces: _Pieces, times: Float[Array, " times"]) -> Peak:
    def time_at(piece: AnyArray, x: Array) -> Array:
        return cuts[piece] + (cuts[piece + 1] - cuts[piece]) * (1 + x) / 2

    still = jax.lax.stop_gradient(pieces)
    places, scores = jax.vmap(_candidates)(still.powers, still.errors)
    moments = jax.lax.stop_gradient(time_at(np.arange(len(places))[:, None], places))
    scores = jnp.where(jnp.diff(cuts)[:, None] > 0, scores, -np.inf) - 1e-12 * jnp.abs(still.start)
    order = jnp.argsort(moments.ravel(), stable=True)
    scores = jnp.append(still.start, scores.ravel()[order])
    is_record = scores > jnp.append(-np.inf, jax.lax.cummax(scores)[:-1])
    leader = jax.lax.cummax(jnp.where(is_record, jnp.arange(len(scores)), 0))
    chosen = leader[jnp.searchsorted(moments.ravel()[order], times, side="right")]

    def peak(chosen: Array) -> Peak:
        piece, place = jnp.divmod(order[chosen - 1], places.shape[1])
        powers, end = pieces.powers[piece], places[piece, place]
        root = _newton(powers, _newton(powers, end, end, end), end, end)
        x = jnp.where((place > 0) & (place < places.shape[1] - 1), root, end)
        value, time = jnp.polyval(powers, x), time_at(piece, x)
        return Peak(
            jnp.where(chosen > 0, value, pieces.start), jnp.where(chosen > 0, time, cuts[0])
        )

    return jax.vmap(peak)(chosen)


def _moved(cuts: Float[Array, " cuts"], excess: Float[Array, " pieces"], tolerance: Array) -> Array:
    """Place the cuts so that each piece has the same error, as its width to the eighth power."""
    widths = jnp.diff(cuts)
    needed = (excess / tolerance) ** (1 / (_POINTS - 1)) * (excess > tolerance / 1e3) * (widths > 0)
    shares = jnp.append(0.0, jnp.cumsum(needed + 8 * widths / (cuts[-1] - cuts[0] + 1e-300)))
    return jnp.interp(np.arange(1, _PIECES) / _PIECES * shares[-1], shares, cuts)


def interpolated_peaks(
    breakpoints: Cuts,
    times: Float[Array, "times members"],
    rtol: Float[Array, " members"],
    solve: Solve,
    solve_without_derivatives: Solve,
) -> tuple[list[Peak], Bool[Array, " members"]]:
    """Find each quantity's peak up to each time, and mark the members in which all are resolved."""
    tolerance, fixed = (
        jnp.maximum(_TOLERANCES * rtol, _LEAST_TOLERANCE),
        jax.lax.stop_gradient(breakpoints),
    )

    def fitted(solve: Solve, known: Cuts, free: Cuts) -> tuple[Cuts, _Pieces, Array]:
        cuts = jnp.sort(jnp.concatenate([known, jnp.clip(free, fixed[0], fixed[-1])]), axis=0)
        solved, ok = solve(_times(cuts))
        pieces = jax.vmap(jax.vmap(_pieces, (None, 1)))(cuts.T, solved)
        return cuts, pieces, ok

    def improved(carry: tuple[Cuts, Array, Array]) -> tuple[Cuts, Array, Array]:
        free, _, passes = carry
        cuts, pieces, ok = fitted(solve_without_derivatives, fixed, free)
        excess = pieces.excess.max(1)
        is_rough = ok & (excess.max(1) > tolerance)
        moved = jax.vmap(_moved, (1, 0, 0), 1)(cuts, excess, tolerance)
        return jnp.where(is_rough, moved, free), is_rough.any(), passes + 1

    even = fixed[0] + (fixed[-1] - fixed[0]) * np.arange(1, _PIECES)[:, None] / _PIECES
    free, *_ = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _PASSES),
        improved,
        (even, jnp.array(True), jnp.array(0)),
    )
    cuts, pieces, ok = fitted(solve, breakpoints, free)
    found = jax.vmap(jax.vmap(_running, (None, 0, None)), (1, 0, 1), -1)(cuts, pieces, times)
    is_resolved = ok & (pieces.excess.max((1, 2)) <= _FAILS * tolerance)
    return [Peak(*one) for one in zip(*found, strict=True)], is_resolved
