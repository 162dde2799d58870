"""Peaks for the back ends that locate no events: delays, fractional orders and diffrax's solvers.

The span is cut into pieces, at every breakpoint and in between. On each, the quantity is a
polynomial through its values at Gauss's points, and a peak is a root of its slope or an end of the
piece. The cuts are moved until the polynomials that matter have converged, and their integrals
agree with the solver's, which shows up a spike between the points. The last solve has derivatives.
It skips the pieces well before any peak: they crowd at the singular start of a fractional order,
whose kernel is the coarser the earlier the first output.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import AnyArray, zeros_shaped_as

from .running import Peak

_PIECES, _POINTS, _PASSES = 128, 9, 9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_POINTS)
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
_TO_TAIL = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, _POINTS - 1))[-2:]
# A root on a cut must be found from one side, so each piece is searched a little past its ends.
_SEARCHED = np.linspace(-1.001, 1.001, 17)
_LEAST_TOLERANCE, _TOLERANCES, _FAILS = 1e-9, 30, 300
_LEAST_SCALE = 1e-3  # of the largest value, since a peak may be zero

Result = TypeVar("Result")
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
    tops: Float[Array, " pieces"]
    bottoms: Float[Array, " pieces"]


class _Search(NamedTuple):
    """The state of the search for cuts. None of it has a derivative."""

    free: Cuts  # those that are not breakpoints
    moved: Cuts  # where they go next
    pieces: _Pieces
    is_rough: Bool[Array, ""]  # any member
    is_resolved: Bool[Array, " members"]
    passes: Int[Array, ""]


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
    return _Pieces(solved[0, 0], values @ _TO_POWERS.T, errors, still.max(1), still.min(1))


def _excess(
    cuts: Float[Array, " cuts"], pieces: _Pieces, times: Float[Array, " times"]
) -> Float[Array, "2 pieces"]:
    """Return the errors, over the size of the peak up to the next output.

    The first row has the pieces that may set a record, and the second those that may be that peak.
    """
    _, _, errors, tops, bottoms = pieces
    asked = times[jnp.minimum(jnp.searchsorted(times, cuts[:-1], side="right"), len(times) - 1)]
    last = jnp.maximum(jnp.searchsorted(cuts[1:], asked, side="right") - 1, np.arange(len(tops)))
    records, sizes = jax.lax.cummax(tops), jnp.maximum(jnp.abs(tops), jnp.abs(bottoms))
    matters = 2 * tops - bottoms + 1e3 * errors >= jnp.stack([records, records[last]])
    scales = jax.lax.cummax(jnp.where(matters[0], sizes, 0.0))[last] + _LEAST_SCALE * sizes.max()
    return jnp.where(matters, errors, 0.0) / (scales + 1e-300)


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


def _all_pieces(cuts: Cuts, solved: Float[Array, "members 2 peaks times"]) -> _Pieces:
    return jax.vmap(jax.vmap(_pieces, (None, 1)))(cuts.T, solved)


def _for_each(function: Callable[[Array, _Pieces, Array], Result]) -> Callable[..., Result]:
    """Map over the quantities and the members, which become the results' first and last axes."""
    return jax.vmap(jax.vmap(function, (None, 0, None)), (1, 0, 1), -1)


def _first_needed(
    cuts: Cuts, pieces: _Pieces, times: Float[Array, "times members"]
) -> Float[Array, " members"]:
    """Return the last cut that is at most half way to the earliest peak above the start."""
    values, moments = _for_each(_running)(cuts, pieces, times)
    earliest = jnp.where(values == pieces.start.T[:, None], cuts[-1], moments).min((0, 1))
    return jnp.where(cuts <= (cuts[0] + earliest) / 2, cuts, cuts[0]).max(0)


def interpolated_peaks(
    breakpoints: Cuts,
    times: Float[Array, "times members"],
    rtol: Float[Array, " members"],
    solve: Solve,
    solve_without_derivatives: Solve,
) -> tuple[list[Peak], Bool[Array, " members"]]:
    """Find each quantity's peak up to each time, and mark the members in which all are resolved."""
    tolerance = jnp.maximum(_TOLERANCES * rtol, _LEAST_TOLERANCE)
    fixed, asked = jax.lax.stop_gradient((breakpoints, times))

    def with_free(known: Cuts, free: Cuts) -> Cuts:
        return jnp.sort(jnp.concatenate([known, jnp.clip(free, fixed[0], fixed[-1])]), axis=0)

    def improved(free: Cuts, passes: Array) -> _Search:
        cuts = with_free(fixed, free)
        solved, ok = solve_without_derivatives(_times(cuts))
        pieces = _all_pieces(cuts, solved)
        excess, at_peaks = _for_each(_excess)(cuts, pieces, asked).max(0)
        is_rough = ok & (excess.max(0) > tolerance)
        moved = jax.vmap(_moved, (1, 1, 0), 1)(cuts, excess, tolerance)
        moved = jnp.where(is_rough, moved, free)
        is_resolved = ok & (at_peaks.max(0) <= _FAILS * tolerance)
        return _Search(free, moved, pieces, is_rough.any(), is_resolved, passes + 1)

    even = fixed[0] + (fixed[-1] - fixed[0]) * np.arange(1, _PIECES)[:, None] / _PIECES
    blank = zeros_shaped_as(lambda: improved(even, jnp.array(0)))
    search = jax.lax.while_loop(
        lambda last: last.is_rough & (last.passes < _PASSES),
        lambda last: improved(last.moved, last.passes),
        blank._replace(moved=even, is_rough=jnp.array(True)),
    )
    cuts = with_free(breakpoints, search.free)
    first, at = _first_needed(jax.lax.stop_gradient(cuts), search.pieces, asked), _times(cuts)
    solved, ok = solve(jnp.where(at < first, cuts[0], at))
    found = _for_each(_running)(cuts, _all_pieces(cuts, solved), times)
    return [Peak(*one) for one in zip(*found, strict=True)], ok & search.is_resolved
