"""PEtab's parameter table: nominal values, bounds and priors."""

import math

from hbvjax.expressions.printing.text import number_text
from hbvjax.files.model_file.document import Document

from .tables import PetabRow

_SCALES = ("lin", "log", "log10")
_PRIORS = ("parameterScaleUniform", "uniform", "normal", "logNormal", "parameterScaleNormal")


def is_estimated(row: PetabRow) -> bool:
    if (flag := row.number("estimate")) not in (0, 1):
        raise row.error("estimate must be 0 or 1.")
    return bool(flag)


def nominal_value(row: PetabRow) -> float:
    """Return the nominal value, or the middle of the bounds for an estimate that has none."""
    if "nominalValue" in row.cells or not is_estimated(row):
        return row.number("nominalValue")
    low, high = row.number("lowerBound"), row.number("upperBound")
    is_log = row.choice("parameterScale", _SCALES) != "lin"
    return math.sqrt(abs(low * high)) if is_log else (low + high) / 2


def _exp(row: PetabRow, exponent: float) -> float:
    try:
        return math.exp(exponent)
    except OverflowError:
        raise row.error("objectivePriorParameters are too large for a logarithm.") from None


def _uniform(entry: Document, kind: str, low: float, high: float) -> Document:
    """Narrow an entry. Without a prior it is uniform on its scale, which `uniform` is not."""
    entry = entry | {"bounds": [low, high]}
    if kind == "uniform" and "scale" in entry and low < high:
        entry["prior"] = f"uniform({number_text(low)}, {number_text(high)})"
    return entry


def free_entry(row: PetabRow) -> Document:
    """Translate a parameter's bounds, scale and prior to its entry in [fit.free]."""
    scale, kind = row.choice("parameterScale", _SCALES), row.choice("objectivePriorType", _PRIORS)
    low, high = row.number("lowerBound"), row.number("upperBound")
    entry: Document = {"bounds": [low, high]} | ({} if scale == "lin" else {"scale": "log"})
    numbers = row.listed("objectivePriorParameters")
    if kind.endswith("niform") and not numbers:
        return _uniform(entry, kind, low, high)
    match numbers:
        case (float(first), float(second)):
            pass
        case _:
            raise row.error("objectivePriorParameters must be two numbers, as in 0;1.")
    is_of_logarithm = kind.startswith("parameterScale") and scale != "lin"
    if is_of_logarithm and scale == "log10":
        first, second = first * math.log(10), second * math.log(10)
    if kind.endswith("niform"):
        first, second = (_exp(row, one) if is_of_logarithm else one for one in (first, second))
        return _uniform(entry, kind, max(low, first), min(high, second))
    name = "normal_of_log" if is_of_logarithm else "lognormal" if kind == "logNormal" else "normal"
    centre = first if name == "normal" else _exp(row, first)
    return entry | {"prior": f"{name}({number_text(centre)}, {number_text(second)})"}
