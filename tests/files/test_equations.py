"""Equations in plain text, XPP, Berkeley Madonna and odin, against SciPy."""

import json

import numpy as np
import pytest
from support import sir_by_scipy

import hbvjax
from hbvjax.cli.app import run

SIR = {
    "paper.txt": """
        Model:
        dS(t)/dt = −β·S(t)·I(t)/N,
        dI/dt = β*S*I/N
                - γ*I,   % recovery
        R' = γ*I.
        N = S(0) + I(0) + R(0)
        ------
        Values:
        β = 0.5; γ = 1/4
        S(0) = 1000 - I(0), I(t=0) = 10, R = 0
    """,
    "sir.ode": """
        # SIR
        " a remark for the menu
        par beta=0.5 Gamma = .25, unused
        number n0=1e3
        !b=beta/N0
        force(x, Y)=b*X*y
        s'=-force(s,i)
        dI/dT=force(S,I)-gamma*i*if(t>=0)then(1)else(0)*heav(1)
        r'=gamma*\\
           i
        aux prev=i/n0
        init s=990
        i(0)=10
        set mild {beta=0.3}
        @ total=60, dt=.01, meth=cvode
        done
        anything at all
    """,
    "sir.mmd": """
        METHOD RK4
        STARTTIME = 0
        STOPTIME=60
        DT = 0.02
        { The model,
          in three lines; }
        d/dt(S) = -infection
        I(t) = I(t - dt) + (Infection - gamma*i) * dt
        d/dt (R) = IF TIME >= 0 AND NOT (mode = 2) THEN gamma*I ELSE 0
        INIT S = 1000 - I ; the rest
        init(I) = 10
        INIT R = 0
        infection = STEP(beta, -1)*S*I/(S + I + R)
        beta = LOGN(EXP(0.5))
        gamma = 0.25
        mode = 1
        DISPLAY S, I
    """,
    "sir.R": """
        library(odin)
        sir <- odin::odin({
          deriv(S) <- -beta * S * I / N  # {
          deriv(I) <- beta * S * I / N -
            rate.out * I
          deriv(R) = if (t %% 1000 < 500 && N > 0) rate.out * I else 0
          initial(S) <- N - I0; initial(I) <- I0
          initial(R) <- 0
          N <- 1000
          I0 <- user(10, min = 0)
          beta <- parameter(default = 0.5)
          rate.out <- user(0.25)
          output(prevalence) <- I / N
          output(N) <- TRUE
        })
    """,
}
SIR["madonna.txt"], SIR["xpp.txt"] = SIR["sir.mmd"], SIR["sir.ode"]


@pytest.fixture
def written(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.mark.warns("constant_assumed")
@pytest.mark.parametrize("name", SIR)
def test_each_spelling_has_the_rates_of_sir_and_converts(written, tmp_path, name):
    path = written(name, SIR[name])
    hbvjax.convert(path, tmp_path / "out.toml")
    for model in map(hbvjax.load, (path, tmp_path / "out.toml")):
        assert [name.upper() for name in model.compartments] == ["S", "I", "R"]
        assert list(model.initial_state.values()) == pytest.approx([990, 10, 0])
        assert hbvjax.derivative(model, 3.0, [600.0, 100, 300]) == pytest.approx([-30, 5, 25])
        assert model.span == (0, 100 if name in ("paper.txt", "sir.R") else 60)


@pytest.mark.long
def test_the_commands_take_it(written, capsys):
    path = str(written("paper.txt", SIR["paper.txt"]))
    assert run(["analyse", path, "--infected", "I", "--set", "beta=1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["r0"] == pytest.approx(4)
    solved = hbvjax.simulate(hbvjax.load(path), [0.0, 30.0]).values["I"]
    assert solved == pytest.approx(sir_by_scipy([0.0, 30.0])[1], rel=1e-6)


@pytest.mark.long
def test_an_xpp_event_a_negative_start_and_a_later_clock(written):
    text = "x'=1\ny'=-y\ninit x=0, y=-2\nglobal 1 x-1.5 {x=0}\n@ t0=5, total=2"
    path = hbvjax.simulate(hbvjax.load(written("saw.ode", text)), [7.0])
    assert [path.values[n][0] for n in "xy"] == pytest.approx([0.5, -2 * np.exp(-2)])


def test_comments_become_meanings_and_the_start_is_that_of_the_initial_values(written):
    text = "k(t) = a*(t - 2000)\ndX/dt = -k(t)*X\na = 2  # a decay\nX(2000) = 1"
    model = hbvjax.load(written("decay.txt", text))
    assert model.parameter_info["a"].meaning == "a decay" and model.span[0] == 2000
    assert hbvjax.derivative(model, 2003.0, [1.0]) == pytest.approx([-6])


def test_a_model_file_may_still_be_named_txt(written):
    text = 'compartments = { X = 1 }\nequations = { X = "-X" }'
    assert hbvjax.load(written("model.txt", text)).compartments == ("X",)


BASE = "dX/dt = -k*X\nX(0) = 1\nk = 2\n"
DOUBLING = "f0(x)=x\n" + "".join(f"f{n + 1}(x)=f{n}(x)+f{n}(x)\n" for n in range(40))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", f"My model\n{BASE}y = 2X", r"2 mistakes.\n1. Line 1 \(My model\).*\n2. Line 5"),
        ("a.txt", BASE + "k = 3", "Line 4 .*second value for k"),
        ("a.txt", BASE + "z = q", "Line 4 .*'q' has no value"),
        ("a.txt", BASE + "z = X(2*t)", "none of X"),
        ("a.txt", BASE + "z = k(1 - X)", r"write k\*\(...\)"),
        ("a.txt", BASE + "dY/dt = X", "initial value, as in Y"),
        ("a.txt", BASE + "Y(0) = 1", "Y has no equation"),
        ("a.txt", BASE + "z = 0,5", "Line 4"),
        ("a.txt", BASE + "z = 20%", "Line 4"),
        ("a.txt", BASE + "\n- 3", "Line 5"),
        ("a.mmd", BASE + "T = 3\nz = COS(t)", "t would be T"),
        ("a.txt", "k = 2", "no differential equation"),
        ("a.R", BASE + 'z <- system("ls")', "Line 4"),
        ("a.R", BASE + "z <- user()", "no default"),
        ("a.R", BASE + "z <- k\n  + 1", "Line 5"),
        ("a.R", BASE + "deriv(Y[]) <- 1", "Arrays"),
        ("a.R", BASE + "update(Y) <- 1", "discrete time"),
        ("a.ode", BASE + "wiener w", "Line 4"),
        ("a.ode", BASE + "z=k^2^3", "brackets"),
        ("a.ode", BASE + "f(x)=f(x)\nz=f(1)", "calls itself"),
        ("a.ode", BASE + DOUBLING + "z=f40(X)", "over 5,000 terms"),
        ("a.mmd", BASE + "z = PULSE(1, 2, 3)", "add an event"),
        ("a.mmd", BASE + "z = EXP(-X^2)", "differ on -a"),
        ("a.mmd", BASE + "LIMIT X >= 0", "Line 4"),
        ("a.mmd", "\0\1\2 binary \0" + "x" * 50, "not text"),
    ],
)
def test_a_line_that_cannot_be_read_is_named_and_nothing_is_written(written, name, text, message):
    path = written(name, text)
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.convert(path, path.with_suffix(".toml"))
    assert not path.with_suffix(".toml").exists()
