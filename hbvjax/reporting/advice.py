"""A fit's warnings in a few sentences: what can be trusted, and what to do next."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, having
from hbvjax.fitting.assessment.result import Fit, best_of

# The warnings that the advice speaks for. Any other is always printed in full.
GATHERED = (
    Code.NOT_CONVERGED,
    Code.BEST_REACHED_ONCE,
    Code.UNDETERMINED,
    Code.ON_BOUND,
    Code.OTHER_OPTIMA,
    Code.AUTOCORRELATED,
    Code.RECONSTRUCTED_DATA,
)


class _Finding(NamedTuple):
    text: str
    cure: str = ""


def _of_search(fits: Sequence[Fit], best: Fit) -> list[_Finding]:
    found = []
    if best.converged:
        found.append(_Finding("The best fit has converged."))
    if behind := [one.method for one in fits if one.converged is False]:
        cure = "raise --iterations or --starts" if best.converged is False else ""
        found.append(_Finding(f"{listing(behind)} did not converge.", cure))
    if having(Code.BEST_REACHED_ONCE, best.warnings):
        found.append(_Finding("Only one start reached it.", "compare another --seed"))
    return found


def _of_estimates(best: Fit, saved: Path | None) -> list[_Finding]:
    found, count = [], len(best.parameters)
    if undetermined := best.identifiability.undetermined:
        which = f" ({listing(undetermined)})" if len(undetermined) <= 4 else ""
        text = f"The data leave {len(undetermined)} of {count} parameters undetermined{which}."
        text += best.identifiability.why
        found.append(_Finding(text, "free fewer of them (--free), or give them priors (--prior)"))
    if bound := len(best.on_bounds):
        text = f"{bound} estimate{'s are' if bound > 1 else ' is'} set by a bound."
        found.append(_Finding(text, "" if undetermined else "check those bounds"))
    if best.other_optima:
        found.append(_Finding("Another optimum fits about as well."))
    if not found:
        return []
    command = f"hbvjax intervals {saved / 'fit.json'}" if saved else "hbvjax intervals"
    command += " --method nuts" if best.population else ""
    return [*found, _Finding("", f"quote intervals and not these estimates ({command})")]


def _of_data(best: Fit) -> list[_Finding]:
    found = []
    if having(Code.AUTOCORRELATED, best.warnings):
        text = "The residuals are autocorrelated, so intervals will be too narrow."
        found.append(_Finding(text, "look at the residuals for what the model lacks"))
    if having(Code.RECONSTRUCTED_DATA, best.warnings):
        found.append(_Finding("The data are reconstructed, not observed."))
    return found


def advice_on(fits: Sequence[Fit], saved: Path | None) -> str:
    """Sum up the `GATHERED` warnings of some fits, which are `saved` in a folder or not at all."""
    best = best_of(fits)
    found = [*_of_search(fits, best), *_of_estimates(best, saved), *_of_data(best)]
    text = " ".join(one.text for one in found if one.text)
    cures = "; ".join(one.cure for one in found if one.cure)
    return f"{text}\nNext: {cures}." if cures else text
