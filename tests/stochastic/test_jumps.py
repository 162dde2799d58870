"""Jump processes, against the master equation and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from master_equation import MasterEquation, sir
from scipy import stats
from support import EXAMPLES, SIR, as_on_a_gpu, case

import hbvjax
from hbvjax import Flow, InputError, simulate_stochastic
from hbvjax.solve.stochastic.jumps import jumps_of
from hbvjax.solve.stochastic.sampling import Stream, poisson_quantile, rounded, waiting_time
from hbvjax.solve.stochastic.summaries import LEVELS, Summary
from hbvjax.timing.enclosures import enclosure

pytestmark = pytest.mark.optimised

SMALL = """
    infected = ["I"]
    compartments = {{ S = 18, I = 2, R = 0 }}
    flows = [
        {{ from = "S", to = "I", rate = "({beta})*S*I/20", infection = true, name = "cases" }},
        {{ from = "I", to = "R", rate = "0.5*I" }},
    ]
    {more}
"""


def whole(model, times, runs=20_000, **options):
    return simulate_stochastic(model, times, runs=runs, paths=runs, **options)


def near(result, name, mean, sd=None):
    assert abs(result.mean[name][-1] - mean) <= 4 * result.mean_error[name][-1]
    assert sd is None or abs(result.sd[name][-1] - sd) <= 4 * result.sd_error[name][-1]


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_the_whole_distribution_is_the_master_equations(method):
    result = whole(case("small_sir"), [0, 2, 6], method=method, seed=1)
    master = sir(30, lambda t: 1.5, 0.5)
    for place in (1, 2):
        p = master.advanced(master.at(28, 2), 0, result.t[place])
        assert master.p_value(p, *(result.paths[n][:, place] for n in "SI")) > 1e-3
    near(result, "I", 4.55397, 3.21686)
    near(result, "S", 7.9497, 8.60461)
    assert result.extinct[-1] == pytest.approx(0.162701, abs=4 * result.extinct_error[-1])

    sizes = result.final_size
    exact = np.array([p[28 - master.states[:, 0] <= one].sum() for one in sizes.values])
    assert (np.abs(sizes.cumulative - exact) <= 4 * sizes.cumulative_error).all()
    times = result.elimination
    for time, share in zip(times.values[::150], times.cumulative[::150], strict=True):
        gone = master.advanced(master.at(28, 2), 0, time)[master.states[:, 1] == 0].sum()
        assert share == pytest.approx(gone, abs=0.01)


STEPS = "parameters = { b = { times = [0, 0.7, 0.8, 2], values = [1, 9, 0, 2] } }"
LINES = STEPS.replace("] }", '], interpolation = "linear" }')
IN_TIME = {
    "season": ("1.5*(1 + cos(5*t))", "", lambda t: 1.5 * (1 + np.cos(5 * t))),
    "pulse": (
        "150*exp(-((t - 1.3)/0.01)^2)",
        "",
        lambda t: 150 * np.exp(-(((t - 1.3) / 0.01) ** 2)),
    ),
    "terms": ("where(sin(9*t) > 0.8, 6, 0.2)", "", lambda t: 6 if np.sin(9 * t) > 0.8 else 0.2),
    "steps": ("b", STEPS, lambda t: [1, 9, 0, 2][np.searchsorted([0.7, 0.8, 2], t)]),
    "lines": ("b", LINES, lambda t: np.interp(t, [0, 0.7, 0.8, 2], [1, 9, 0, 2])),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "exact") for name in IN_TIME),
        pytest.param("pulse", "tau", marks=pytest.mark.long),
        *(pytest.param(n, "tau", marks=pytest.mark.exhaustive) for n in IN_TIME if n != "pulse"),
    ],
)
def test_rates_that_change_in_time(typed, name, method):
    text, more, beta = IN_TIME[name]
    result = whole(typed(SMALL.format(beta=text, more=more)), [3], method=method)
    master = sir(20, beta, 0.5)
    p = master.advanced(master.at(18, 2), 0, 3, max_step=0.005)
    assert master.p_value(p, *(result.paths[n][:, 0] for n in "SI")) > 1e-3


def test_the_test_of_distributions_can_fail(typed):
    result = whole(typed(SMALL.format(beta=IN_TIME["season"][0], more="")), [3])
    master = sir(20, lambda t: 1.5, 0.5)
    p = master.advanced(master.at(18, 2), 0, 3)
    assert master.p_value(p, *(result.paths[n][:, 0] for n in "SI")) < 1e-6


@pytest.mark.long
def test_leaps_and_single_jumps_together():
    model = case("small_sir").replace(S=110, I=10, N=120)
    result, master = whole(model, [0, 2, 4], method="tau"), sir(120, lambda t: 1.5, 0.5)
    p = master.advanced(master.at(110, 10), 0, 4)
    assert master.p_value(p, *(result.paths[n][:, 2] for n in "SI")) > 1e-3
    assert min(one.min() for one in result.paths.values()) == 0
    assert (sum(result.paths.values()) == 120).all()


@pytest.mark.long
def test_a_leap_does_not_pass_a_limit_that_is_only_in_a_rate(typed):
    flows = '[{ to = "I", rate = "0.03*I*(1000 - I)" }, { from = "I", rate = "0.1*I" }]'
    result = whole(typed(f"compartments = {{ I = 990 }}\nflows = {flows}"), [2], 2000, method="tau")
    assert result.paths["I"].max() == 1000 and not result.warnings
    near(result, "I", 1000 - 10 / 3)


@pytest.mark.parametrize("method", ["tau", "diffusion"])
def test_large_counts(method):
    def run(**values):
        model = case("large_counts").replace(**values)
        return simulate_stochastic(model, [0, 5, 10], method=method, runs=4000, seed=1)

    near(run(), "X", 1e8, 9908.0)
    near(run(mu=0, X=1e11), "X", 1e11 + 2e8, 14142)
    left = np.exp(-2)
    near(run(L=0, X=1e10), "X", 1e10 * left, np.sqrt(1e10 * left * (1 - left)))


@pytest.mark.parametrize("mean", [0, 1e-3, 0.7, 15.99, 16, 40, 1e4, 1e8, 1e11])
def test_poisson_quantiles(mean):
    shares = np.append(np.random.default_rng(0).uniform(size=20_000), [1e-12, 1 - 1e-12])
    counts = np.asarray(jax.jit(poisson_quantile)(shares, np.full_like(shares, mean)))
    assert (stats.poisson.cdf(counts, mean) >= shares - 1e-5).all()
    assert (stats.poisson.cdf(counts - 1, mean) <= shares + 1e-5).all()


def test_uniform_and_exponential_numbers():
    shares = np.asarray(Stream(np.array([1, 2], np.uint32), 3).uniform(50_000))
    assert stats.kstest(shares, "uniform").pvalue > 1e-3
    assert len(np.unique(shares)) == len(shares)
    shares = np.append(shares, [2**-53, 1 - 2**-53])
    np.testing.assert_allclose(waiting_time(jnp.array(shares)), -np.log(shares), rtol=1e-14)


def test_rounding_keeps_means_and_totals():
    values = np.array([0.3, 7.0, 2.45, 1e11 + 0.25])
    drawn = np.asarray(jax.vmap(rounded, (None, 0))(values, (np.arange(1000) + 0.5) / 1000))
    np.testing.assert_allclose(drawn.mean(0), values, rtol=0, atol=1e-3)
    assert (drawn.sum(1) == 1e11 + 10).all() and (drawn == drawn.round()).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda t: jnp.where(t % 1 < 0.2, 5.0, 1.0) * jnp.floor(t),
        lambda t: jnp.array([3.0, 9.0, 0.0, 4.0])[(2 * t).astype(int) % 4],
        lambda t: hbvjax.Steps([0, 1, 1.1, 1.2], [1, 7, -2, 3])(t) + jnp.sign(jnp.sin(4 * t)),
        lambda t: jnp.where((t > 1) & ~(jnp.round(t) == 2), jnp.maximum(t, 1.5), -t),
    ],
)
def test_bounds_hold_across_jumps(function):
    first = np.random.default_rng(0).uniform(-1, 3, 200)
    last = first + np.geomspace(1e-6, 2, 200)
    low, high = jax.vmap(lambda a, b: enclosure(function, a, b, across_jumps=True))(first, last)
    values = jax.vmap(jax.vmap(function))(np.linspace(first, last, 300))
    assert (low <= values + 1e-12).all() and (values <= high + 1e-12).all()
    assert np.median(high - low) < 0.02


def test_summaries_in_chunks_are_those_of_the_whole():
    random = np.random.default_rng(0)
    values = np.array([1e11 + random.gamma(2, size=30_000), random.poisson(3, 30_000)])
    summary = Summary()
    for chunk in np.split(values, 10, axis=1):
        summary.add(chunk)
    moments, (quantiles, errors) = summary.moments(), summary.quantiles()
    np.testing.assert_allclose(moments["sd"], values.std(1, ddof=1), rtol=1e-8)
    np.testing.assert_allclose(moments["sd_error"][0], np.sqrt(2 * 5 / 4 / 30_000), rtol=0.1)
    exact = np.quantile(values, LEVELS, axis=1, method="inverted_cdf")
    assert (quantiles[:, 1] == exact[:, 1]).all()
    assert (np.abs(quantiles - exact)[:, 0] < errors[:, 0] / 2).all()
    density = stats.gamma(2).pdf(stats.gamma(2).median())
    assert errors[2, 0] == pytest.approx(0.5 / np.sqrt(30_000) / density, rel=0.25)


def test_incidence_counts_the_jumps_of_each_period(typed):
    model = typed(SMALL.format(beta=2, more=""))
    result = whole(model, [0.5, 1, 1, 4], 300, outputs={"new": "incidence(cases)", "S": "S"})
    assert (result.paths["new"] == -np.diff(result.paths["S"], prepend=18)).all()
    assert result.final_size.mean == pytest.approx(18 - result.mean["S"][-1])


EVENTS = """
    compartments = { X = 40, V = 0 }
    parameters = { k = 0.1, T = 1e9 }
    flows = [{ from = "X", rate = "k*X" }]
"""


@pytest.mark.parametrize("method", ["exact", pytest.param("tau", marks=pytest.mark.long)])
def test_timed_events(typed, method):
    model = typed(f"""{EVENTS}
        events = [
            {{ at = 1, every = 1, until = 2, set = {{ X = "0.7*X", V = "V + 0.3*X" }} }},
            {{ at = 2.5, set = {{ k = 1 }} }},
        ]""")
    result = whole(model, [1, 3], 5000, method=method)
    near(result, "X", 40 * 0.49 * np.exp(-0.25 - 0.5))
    near(result, "V", 12 * np.exp(-0.1) + 0.3 * 28 * np.exp(-0.2))
    assert result.paths["V"][:, 0].min() > 0 and not (result.paths["V"] % 1).any()


def test_a_trigger_fires_at_the_very_jump_and_can_schedule_an_event(typed):
    model = typed(f"""{EVENTS}
        events = [
            {{ when = "X <= 30", set = {{ k = 0, T = "t + 2" }} }},
            {{ at = "T", set = {{ V = 1 }} }},
        ]""")
    result = whole(model, [5, 60], 5000, outputs=["X", "V", "T"])
    assert (result.paths["X"][:, 1] == 30).all()
    near(result, "T", 2 + (10 / np.arange(31, 41)).sum())
    assert ((result.paths["T"][:, 1] <= 5) == result.paths["V"][:, 0]).all()


@pytest.mark.long
def test_a_trigger_on_the_time_alone(typed):
    model = typed(EVENTS + 'events = [{ when = "sin(t) > 0.999", set = { T = "t" } }]')
    result = whole(model.replace(k=0), [5], 10, outputs="T")
    np.testing.assert_allclose(result.paths["T"], np.arcsin(0.999), rtol=1e-9)


@pytest.mark.long
def test_groups_have_the_distribution_of_their_master_equation(typed):
    model = typed("""
        groups = ["a", "b"]
        infected = ["I"]
        compartments = { S = [5, 6], I = [1, 0] }
        parameters = { C = [[0.3, 0.05], [0.1, 0.2]] }
        flows = [
            { from = "S", to = "I", rate = "S*(C @ I)", infection = true },
            { from = "I", to = "S", rate = "0.4*I" },
        ]""")
    master = MasterEquation(
        [(a, b) for a in range(7) for b in range(7)],
        [
            ((1, 0), lambda t, a, b: (6 - a) * (0.3 * a + 0.05 * b)),
            ((0, 1), lambda t, a, b: (6 - b) * (0.1 * a + 0.2 * b)),
            ((-1, 0), lambda t, a, b: 0.4 * a),
            ((0, -1), lambda t, a, b: 0.4 * b),
        ],
    )
    paths = whole(model, [2]).paths
    p = master.advanced(master.at(1, 0), 0, 2)
    assert master.p_value(p, paths["I_a"][:, 0], paths["I_b"][:, 0]) > 1e-3


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", pytest.param("tau", marks=pytest.mark.exhaustive)])
def test_many_jumps(method):
    class Deaths(hbvjax.Model):
        compartments = hbvjax.stratify("X", range(120))
        initial = dict.fromkeys(compartments, 25)

        def flows(self, t, x):
            names = self.compartments
            return [
                Flow(names[:-1], names[1:], 0.5 * x[names[:-1]]),
                Flow(names, None, np.linspace(0, 1, 120) * x[names]),
            ]

    result = simulate_stochastic(Deaths(), [1], runs=500, method=method)
    scores = [(result.mean[n] - result.ode[n]) / result.mean_error[n] for n in result.mean]
    assert np.abs(scores).max() < 4.5 and 0.7 < np.std(scores) < 1.3


def read(typed, equations, more=""):
    text = ", ".join(f'{name} = "{one}"' for name, one in equations.items())
    names = ", ".join(f"{name} = 10" for name in equations)
    model = typed(f"""
        compartments = {{ {names} }}
        parameters = {{ b = 0.02, g = 0.5, m = 0.1, p = 0.25, L = 8, K = 50 }}
        equations = {{ {text} }}
        {more}""")
    jumps = jumps_of(model)
    rates = np.asarray(jumps.rates(model, 0.0, jnp.full(len(equations), 10.0)))
    return dict(zip(map(tuple, jumps.changes.T.tolist()), rates.round(12), strict=True))


def test_the_jumps_of_equations(typed):
    found = read(
        typed,
        {"S": "(1 - p)*L - b*S*I", "I": "b*S*I - (g + m)*I", "R": "p*L + g*I", "C": "b*S*I"},
    )
    assert found == {
        (1, 0, 0, 0): 6,
        (0, 0, 1, 0): 2,
        (-1, 1, 0, 1): 2,
        (0, -1, 1, 0): 5,
        (0, -1, 0, 0): 1,
    }
    found = read(typed, {"T": "-b*T*V", "I": "b*T*V - g*I", "V": "L*I - m*V - b*T*V"})
    assert found == {(-1, 1, -1): 2, (0, -1, 0): 5, (0, 0, 1): 80, (0, 0, -1): 1}
    marked = 'infected = ["I"]\nnew_infections = { I = "g*I*(1 - I/K)" }'
    assert read(typed, {"I": "g*I*(1 - I/K) - m*I"}, marked) == {(1,): 4, (-1,): 1}


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({"I": "0.3*I - 0.2*I"}, "differ only in their numbers.*as flows"),
        ({"S": "g*S*(1 - S/K)"}, "crowding of S"),
        ({"A": "-g*A", "C": "p*g*A - m*C"}, "what C gains may or may not"),
        ({"S": "L - m*S - b*S*I/N", "I": "b*S*I/N - m*I", "N": "L - m*N"}, "N is a total"),
    ],
)
def test_equations_without_clear_jumps_are_refused(typed, equations, message):
    with pytest.raises(InputError, match=message):
        read(typed, equations)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: SIR().replace(S=0.99, I=0.01), {}, "proportions.*as counts"),
        (lambda: hbvjax.load(EXAMPLES / "hbv_delay.toml"), {}, "has delays"),
        (lambda: hbvjax.load(EXAMPLES / "hbv_fractional.toml"), {}, "fractional orders"),
        (lambda: case("geometric"), {"method": "tau"}, "no jump process"),
        (SIR, {"method": "noise"}, "has no noise"),
        (SIR, {"method": "exakt"}, "Did you mean 'exact'"),
        (SIR, {"runs": 0}, "at least 1"),
        (SIR, {"seed": -1}, "The seed"),
        (SIR, {"max_step": 0}, "positive"),
        (SIR, {"outputs": "I(t - 1)"}, "keeps no past"),
        (SIR, {"times": np.linspace(0, 1, 100_000)}, "fewer times"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(InputError, match=message):
        simulate_stochastic(model(), **options)


@pytest.mark.warns("flow_blocked", "counts_rounded")
def test_what_was_stopped_or_rounded_is_said(typed):
    model = typed('compartments = { X = 2.5 }\nflows = [{ from = "X", rate = 3, name = "culls" }]')
    result = whole(model, [0, 20], 2000)
    rounding, stopping = result.warnings
    assert "X = 2.5" in rounding and "2,000 of 2,000" in stopping and "culls" in stopping
    assert result.mean["X"] == pytest.approx([2.5, 0], abs=0.05)


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ('flows = [{ to = "X", rate = "5.5 - X" }]', {}, "'outside to X' is -0.5.*each direction"),
        ('flows = [{ to = "X", rate = "X^2" }]', {"max_steps": 500}, "too many steps.*tau"),
        (
            'flows = [{ to = "X", rate = 1 }]\nevents = [{ at = 1, set = { X = "X - 50" } }]',
            {},
            "time 1. An event made a count negative",
        ),
    ],
)
@pytest.mark.long
def test_failures_name_their_cause(typed, more, options, message):
    with pytest.raises(hbvjax.ComputationError, match=message):
        simulate_stochastic(typed("compartments = { X = 2 }\n" + more), [30], runs=200, **options)


def test_a_run_is_the_same_by_every_route():
    model, times = case("small_sir"), np.array([0, 2.0, 6])

    def paths(model, runs=100, seed=5):
        return simulate_stochastic(model, times, runs=runs, seed=seed, paths=100).paths["I"]

    plain = paths(model)
    assert (paths(model, 3000) == plain).all() and (paths(model, seed=6) != plain).any()
    assert (paths(model, seed=jax.random.key(5)) == plain).all()
    both = jax.jit(jax.vmap(lambda beta: paths(model.replace(beta=beta))))(np.array([1.5, 0]))
    assert (both[0] == plain).all() and both[1].max() == 2
    with as_on_a_gpu():
        assert (paths(model) == plain).all()
    with pytest.raises(InputError, match="no gradient"):
        jax.grad(lambda beta: paths(model.replace(beta=beta)).sum())(1.5)


def test_progress_is_told():
    told = []
    simulate_stochastic(case("small_sir"), [0, 2, 6], runs=3000, progress=lambda *a: told.append(a))
    assert told[-1] == (3000, 1.0) and told == sorted(told) and len(told) > 1


@pytest.mark.parametrize("method", ["exact", "tau", "diffusion", "noise"])
@pytest.mark.long
def test_exports_for_cuda_without_host_callbacks(typed, method):
    more = 'events = [{ at = 1, set = { I = "I + 1" } }]\n'
    more += 'noise = [{ I = "0.1*I" }]' * (method == "noise")
    model = typed(SMALL.format(beta="1 + cos(t)", more=more))
    function = jax.jit(lambda key: simulate_stochastic(model, [2], method=method, seed=key).mean)
    with as_on_a_gpu():
        exported = jax.export.export(function, platforms=["cuda"])(np.zeros(2, np.uint32))
    assert "callback" not in exported.mlir_module() and "while" in exported.mlir_module()
