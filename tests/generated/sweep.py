"""Generated models against SciPy, in bulk.

python tests/generated/sweep.py FIRST_SEED LAST_SEED [STEP]
"""

import collections
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import jax

import hbvjax
from generated.models import disguised
from generated.oracle import disagreements


def outcome(seed, folder):
    plan, text = disguised(seed)
    path = folder / f"{seed}.toml"
    path.write_text(text)
    try:
        analysis = hbvjax.analyse(hbvjax.load(path))
    except (hbvjax.InputError, hbvjax.ComputationError) as error:
        return "refused", str(error)
    except Exception:
        return "traceback", traceback.format_exc()
    if analysis.r0 is None:
        return "refused", analysis.warnings[0]
    faults, reached = disagreements(plan, analysis)
    undecided = sum(one.passed is None for one in analysis.verification)
    summary = (
        f"{len(plan.initial)} compartments, {len(analysis.endemic)} endemic states ({reached} by "
        f"SciPy), {undecided} checks undecided, warnings {[one.code for one in analysis.warnings]}"
    )
    return ("wrong", "; ".join(faults)) if faults else ("right", summary)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(*map(int, sys.argv[1:])):
            verdict, detail = outcome(seed, Path(folder))
            counts[verdict] += 1
            print(seed, verdict, detail, flush=True)
            jax.clear_caches()
    print(dict(counts))
