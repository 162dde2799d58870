import json
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES

import hbvjax
from hbvjax.cli.app import run
from hbvjax.fitting.comparison import rank_tests

CENTRE = np.array([3.0, -4.0, 7.0])
SPHERE = (lambda z: jnp.append(z - CENTRE, 1.0), [-10] * 3, 10)


class Shrinking(hbvjax.PopulationMethod):
    """Random points around the best of the last round, ever closer."""

    name: ClassVar[str] = "shrinking"
    reach: float = 0.3

    def propose(self, memory, points, scores, key, progress):
        noise = jax.random.normal(key, points.shape)
        return memory, points[jnp.argmin(scores)] + self.reach * 1e-4**progress * noise


@pytest.mark.long
def test_a_users_method_fits_like_any_other():
    fit = hbvjax.fit(hbvjax.load(EXAMPLES / "boarding_school.toml"), Shrinking(iterations=60))
    assert fit.parameters == pytest.approx({"beta": 1.6692, "gamma": 0.44345}, rel=1e-3)
    assert (fit.method, fit.evaluations, fit.converged) == ("shrinking", 32 * 60, None)


def test_a_proposal_of_the_wrong_shape_is_named():
    class Halving(Shrinking):
        def propose(self, memory, points, scores, key, progress):
            return memory, points[::2]

    with pytest.raises(hbvjax.InputError, match=r"Halving.propose .*\(32, 3\).*\(16, 3\)"):
        hbvjax.minimise(*SPHERE, Halving())


def test_methods_share_a_budget_and_the_better_one_wins(tmp_path):
    methods = {"good": Shrinking(), "stuck": Shrinking(reach=0.0), "lm": "lm", "hybrid": "hybrid"}
    result = hbvjax.compare(SPHERE, methods, seeds=8, budget=2000)
    assert {name: one.success for name, one in result.methods.items()} == {
        "good": 1,
        "stuck": 0,
        "lm": 1,
        "hybrid": 1,
    }
    assert result.best_loss == pytest.approx(1) and result.methods["good"].evaluations == 62 * 32
    assert all(one.evaluations <= 2000 for one in result.methods.values())
    alone = hbvjax.minimise(*SPHERE, Shrinking(reach=0.0, iterations=62), key=5)
    assert result.methods["stuck"].losses[5] == pytest.approx(alone.loss)
    against_stuck, against_lm = result.rank_tests[:2]
    assert against_stuck.first_wins == 1 and against_stuck.p < 0.01
    assert (against_lm.first_wins, against_lm.p) == (0.5, 1)
    hbvjax.save(result, tmp_path)
    assert {"comparison-waterfall.png", "comparison-convergence.pdf"} <= {
        p.name for p in tmp_path.iterdir()
    }


def test_rank_tests_have_holms_correction():
    scores = {"a": np.arange(1.0, 9), "b": np.arange(3.5, 11), "c": np.arange(8.2, 16)}
    plain = [stats.mannwhitneyu(scores[x], scores[y]).pvalue for x, y in ("ab", "ac", "bc")]
    assert plain[1] < plain[2] < plain[0]
    expected = [plain[0], 3 * plain[1], 2 * plain[2]]
    assert [test.p for test in rank_tests(scores)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "seeds"),
        ({"budget": 0.5}, "budget"),
        ({"methods": ["wolf"]}, "Unknown method"),
    ],
)
def test_bad_comparisons_are_refused(options, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.compare(SPHERE, **options)


@pytest.mark.long
def test_the_command(capsys):
    model = str(EXAMPLES / "boarding_school.toml")
    assert run(["compare", model, "--method=lm,gwo", "--seeds=3", "--budget=300", "--json"]) == 0
    methods = json.loads(capsys.readouterr().out)["methods"]
    assert methods["lm"]["success"] == 1 and methods["gwo"]["evaluations"] == 300
    assert methods["lm"]["median_loss"] == pytest.approx(14 * 17.1588**2, rel=1e-4)
    assert (
        methods["gwo"]["median_loss"] > methods["lm"]["median_loss"]
        and methods["gwo"]["seconds"] > 0
    )
