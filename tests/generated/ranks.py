"""Exact ranks against numerical ones, in generated models: python tests/generated/ranks.py 0 300

The numerical rank is that of the outputs' sensitivities by SciPy and complex steps. It is clear if
no singular value lies between 1e-9 and 1e-6 of the largest.
"""

import collections
import sys
import tempfile
from pathlib import Path

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import hbvjax

FORMS = (
    *["{p}*{x}"] * 4,
    *["{p}*{x}*{y}", "{p}*{q}*{x}", "({p} + {q})*{x}"] * 2,
    *("{p}*{x}/({q} + {y})", "{p}*{x}*exp(-{q}*{y})", "{p}*{x}^1.5", "{p}*{x}*(2 + sin({q}*t))"),
)


def system(seed):
    random = np.random.default_rng(seed)
    states = [f"x{i}" for i in range(random.integers(2, 5))]
    parameters = [f"k{i}" for i in range(random.integers(2, 6))]
    rates = dict.fromkeys(states, "0")
    for source in [*states, *random.choice(states, 2)]:
        p, q = random.choice(parameters, 2, replace=False)
        rate = random.choice(FORMS).format(p=p, q=q, x=source, y=random.choice(states))
        rates[source] += f" - {rate}"
        if (target := random.choice(states)) != source:
            rates[target] += f" + {rate}"
    outputs = [
        random.choice(["{x}", "{p}*{x}", "{x} + {y}"]).format(p=random.choice(parameters), x=x, y=y)
        for x, y in random.choice(states, (random.integers(1, 3), 2))
    ]
    values = {name: round(random.uniform(0.3, 1.5), 6) for name in (*parameters, *states)}
    unknowns = [name for name in values if random.uniform() < 0.8] or [parameters[0]]
    return rates, outputs, values, unknowns


def sensitivities(rates, outputs, values, unknowns):
    symbols = sympy.symbols(["t", *values])
    field, seen = (
        sympy.lambdify(symbols, sympy.sympify(list(e))) for e in (rates.values(), outputs)
    )
    columns, times = [], np.linspace(0, 4, 41)
    for name in unknowns:
        own = np.array([value + 1e-30j * (one == name) for one, value in values.items()])
        fixed, first = own[: -len(rates)], own[-len(rates) :]
        options = {"method": "DOP853", "t_eval": times, "rtol": 1e-12, "atol": 1e-14}
        path = solve_ivp(lambda t, y, p=fixed: field(t, *p, *y), (0, 4), first, **options).y
        columns.append(np.ravel(seen(times, *fixed, *path)).imag / 1e-30)
    return np.array(columns).T


def outcome(seed, folder):
    rates, outputs, values, unknowns = system(seed)
    tables = {
        "compartments": {name: values[name] for name in rates},
        "parameters": {name: value for name, value in values.items() if name not in rates},
        "equations": {name: f'"{rate}"' for name, rate in rates.items()},
    }
    lines = (f"[{k}]\n" + "".join(f"{n} = {v}\n" for n, v in t.items()) for k, t in tables.items())
    (folder / "model.toml").write_text("".join(lines))
    found = hbvjax.identify(hbvjax.load(folder / "model.toml"), outputs, unknowns)
    _, sizes, directions = np.linalg.svd(sensitivities(rates, outputs, values, unknowns))
    sizes = sizes / max(sizes[0], 1e-3)
    if ((sizes > 1e-9) & (sizes < 1e-6)).any():
        return "unclear"
    hidden = directions[sizes <= 1e-9]
    names = tuple(np.array(unknowns)[np.linalg.norm(hidden, axis=0) > 1e-5])
    if (found.rank, found.unidentifiable) != ((sizes > 1e-9).sum(), names):
        return f"seed {seed}: {found.summary} But the singular values are {sizes}."
    for text in found.combinations:
        gradient = [float(sympy.diff(sympy.sympify(text), n).subs(values)) for n in unknowns]
        if np.abs(hidden @ gradient).max() > 1e-5 * np.linalg.norm(gradient):
            return f"seed {seed}: {text} is not identifiable."
    is_whole = len(found.identifiable) + len(found.combinations) == found.rank
    return "agrees" if is_whole else "agrees, but lacks a combination"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        seeds = range(*map(int, sys.argv[1:]))
        print(collections.Counter(outcome(seed, Path(scratch)) for seed in seeds))
