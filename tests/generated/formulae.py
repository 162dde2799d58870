"""What `derive` shows for generated models, against `analyse` at other values.

python tests/generated/formulae.py FIRST_SEED LAST_SEED [STEP]
"""

import collections
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import jax
import numpy as np
from support import evaluated

import hbvjax
from generated.models import disguised


def disagreements(derived, model):
    found, values = hbvjax.analyse(model), model.parameters
    pairs = {"r0": (derived.r0, found.r0)}
    for name, text in (derived.disease_free or {}).items():
        pairs[f"disease-free {name}"] = text, found.disease_free.state[name]
    largest = max(found.reproduction_numbers, key=lambda one: one.r0)
    for own in (one for one in derived.reproduction_numbers if one["infected"] == largest.infected):
        pairs |= {f"index {n}": (t, found.sensitivity[n]) for n, t in own["sensitivity"].items()}
    wrong = [
        name
        for name, (text, number) in pairs.items()
        if text and not np.isclose(evaluated(text, derived, values), number, 1e-6, 1e-9)
    ]
    for state in (one["state"] for one in derived.endemic_states if one["root"] is None):
        y = evaluated(list(state.values()), derived, values)
        known = ([one.state[name] for name in state] for one in found.endemic)
        if (y >= 0).all() and not any(np.allclose(y, one, 1e-5, 0) for one in known):
            wrong.append(f"endemic {y}")
    return wrong


def outcome(seed, folder):
    path = folder / f"{seed}.toml"
    path.write_text(disguised(seed)[1])
    model, random = hbvjax.load(path), np.random.default_rng(seed)
    derived = hbvjax.derive(model)
    spread = 0.0 if derived.warnings else 0.1
    other = {name: p * random.uniform(1 - spread, 1) for name, p in model.parameters.items()}
    return derived, disagreements(derived, model.replace(**other))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(*map(int, sys.argv[1:])):
            derived, wrong = outcome(seed, Path(folder))
            keys = ("r0", "disease_free", "jacobian", "endemic_states", "centre_manifold")
            counts.update(["models", *(key for key in keys if getattr(derived, key))])
            counts["wrong"] += bool(wrong)
            print(seed, "WRONG" if wrong else "right", *wrong, derived.left_out, flush=True)
            jax.clear_caches()
    print(dict(counts))
