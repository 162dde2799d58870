"""A profile that is followed from two optima, on two parabolas whose envelope is known."""

import numpy as np

from hbvjax.uncertainty.profile_side import ProfileOrigin, ProfileSide
from hbvjax.uncertainty.profiling import _lower_envelope

THRESHOLD = 1.92


def followed(centre, width, rise):
    origin = ProfileOrigin(np.array([centre]), 0.0, THRESHOLD, rise)
    sides = [ProfileSide(0, d, 9 * d, centre, width / 4, 1, origin.point, origin) for d in (-1, 1)]
    for side in sides:
        while not side.limit:
            at = side.target
            side.record(at, rise + ((at - centre) / width) ** 2 / 2, np.array([at]), False)
    return sides


def test_a_poorer_optimum_within_the_interval_makes_no_spike():
    values, rises = _lower_envelope(followed(0.0, 1.0, 0.0) + followed(0.6, 0.1, 1.2))
    assert values.min() < -1.9 and values.max() > 1.9
    np.testing.assert_allclose(rises, values**2 / 2, atol=1e-12)


def test_a_true_barrier_between_two_optima_stays():
    values, rises = _lower_envelope(followed(0.0, 1.0, 0.0) + followed(3.0, 1.0, 0.3))
    envelope = np.minimum(values**2 / 2, 0.3 + (values - 3) ** 2 / 2)
    assert {0.0, 3.0} <= set(values) and rises[(values > 0) & (values < 3)].max() > 1.1
    assert np.median(rises - envelope) == 0 and (rises - envelope).max() < 0.7
