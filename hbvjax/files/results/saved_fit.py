"""A fit as a versioned, self-contained record, and the way back from it."""

import dataclasses
import json
import math
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from hbvjax.common.errors import InputError, error_prefix
from hbvjax.common.notices import Code, Notice
from hbvjax.data.table import Table, censoring_signs
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.tokens import canonical
from hbvjax.files.model_file.building import build_model
from hbvjax.files.model_file.document import Document, Entry
from hbvjax.files.model_file.file_model import FileModel, statement_of
from hbvjax.files.model_file.parameters import SERIES
from hbvjax.files.text import decode, read_bytes
from hbvjax.fitting.assessment.assess import assess
from hbvjax.fitting.assessment.optima import Optimum
from hbvjax.fitting.assessment.result import Fit, best_of
from hbvjax.fitting.iterated.method import FILTERS, FilterEstimate, filter_estimate_of, iterated_fit
from hbvjax.fitting.objective.base import inspect_alone
from hbvjax.fitting.population.estimates import estimate_of, population_fit
from hbvjax.fitting.population.hierarchy import Hierarchy
from hbvjax.fitting.population.method import PopulationEstimate
from hbvjax.fitting.problem import FitProblem, objective_of, sources_of, with_objective
from hbvjax.fitting.search.record import Run
from hbvjax.fitting.search.searching import scaled_for
from hbvjax.fitting.search.single_solves import is_stiff_at
from hbvjax.fitting.settings.assignment import in_condition
from hbvjax.model.base import replaced_initial_values, with_values
from hbvjax.model.groups import grouped_parameters
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import ParameterInfo
from hbvjax.model.parameters.series import Series
from hbvjax.model.quantities import text_of
from hbvjax.models import BUILT_IN
from hbvjax.solve.options import Scheme

from .records import Record, record

FORMAT_VERSION = 1
_MAX_MEGABYTES = 200
_OPTIONAL = (
    "cumulative",
    "dated",
    "conditions",
    "steady_state",
    "noise_formula",
    "lognormal",
    "below",
    "above",
    "covariates",
    "doses",
    "predose",
    "correlated",
    "process",
    "particles",
)
# Keys that the first release did not write.
_ADDED_LATER: Document = {
    "starts": None,
    "starts_at_best": None,
    "other_optima": [],
    "solver": None,
}


def _parameter_entry(value: Number, info: ParameterInfo, estimated: bool = False) -> Document:
    entry: Document = {"meaning": info.meaning, "symbol": info.symbol}
    entry["source"] = "estimated" if estimated else info.source
    entry["range"] = [min(max(end, -1e308), 1e308) for end in info.range]  # JSON has no infinity
    if not isinstance(value, Series):
        return entry | {"value": value}
    kind = next(name for name, kind in SERIES.items() if isinstance(value, kind))
    return entry | {"times": value.times, "values": value.values, "interpolation": kind}


def model_document(model: Model, estimated: Collection[str] = ()) -> Document | None:
    """The model at its present values, as the keys of a model file. None for a user's class."""
    if isinstance(model, FileModel):
        document = statement_of(model).document | {"name": model.name}
    elif type(model) in BUILT_IN.values():
        document = {"model": model.name}
    else:
        return None
    info, grouped = model.parameter_info, grouped_parameters(model)
    document["parameters"] = {
        **{n: _parameter_entry(p, info[n], n in estimated) for n, p in model.parameters.items()},
        **{name: _parameter_entry(one.values, one.info) for name, one in grouped.items()},
    }
    stated = {canonical(name): value for name, value in document.get("compartments", {}).items()}
    return document | {"compartments": stated | replaced_initial_values(model)}


def _inline(data: Table) -> Document:
    optional = {"periods": data.periods, "labels": data.labels, "censoring": censoring_signs(data)}
    return {"t": data.t, "values": data.values} | {key: one for key, one in optional.items() if one}


def _fitted_document(fit: Fit) -> Record | None:
    """Write the fitted model with its data inline, so that it needs no other file."""
    objective, settings = objective_of(fit.problem), fit.problem.settings
    shared = {name: fit.parameters[name] for name, stem in objective.stems.items() if name == stem}
    document = model_document(with_values(objective.model, shared), shared)
    if document is None:
        return None
    for key in ("observe", "noise_formula"):
        settings[key] = {column: text_of(output) for column, output in settings[key].items()}
    is_all_text = all([*settings["observe"].values(), *settings["noise_formula"].values()])
    settings["free"] = {
        name: {
            "bounds": [box.lower, box.upper] if box.upper < math.inf else "none",
            "scale": "log" if box.log else "linear",
        }
        | ({"prior": box.prior} if box.prior else {})
        | ({"varies": box.varies} if box.varies else {})
        for name, box in settings["free"].items()
    }
    sources = [{"data": _inline(table)} for table in sources_of(fit.problem)]
    settings |= sources[0] if len(sources) == 1 else {"sources": sources}
    settings = {key: value for key, value in settings.items() if value or key not in _OPTIONAL}
    document["fit"] = settings if is_all_text and isinstance(settings["solver"], str) else None
    return record(document)


def fits_record(fits: Sequence[Fit]) -> Record:
    """Return the best fit's keys, with every fit under `methods`."""
    best = best_of(fits)
    methods: dict[str, Record] = {}
    for fit in fits:
        twins = sum(name.split(" ")[0] == fit.method for name in methods)
        methods[f"{fit.method} {twins + 1}" if twins else fit.method] = record(fit)
    search = {"saem": record(estimate_of(best))} if best.population else {}
    search |= {"if2": record(filter_estimate_of(best))} if best.filter else {}
    return record(best) | {"methods": methods, "model": _fitted_document(best), **search}


def _read(path: Path) -> Document:
    try:
        saved = json.loads(decode(read_bytes(path, _MAX_MEGABYTES))[0])
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid JSON ({error}).") from None
    if not isinstance(saved, dict) or saved.get("format") != "hbvjax-fit":
        raise InputError(f"{path}: this is not a saved fit. Use the fit.json that --out writes.")
    version = saved.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(f"{path}: format version {version} is unknown here. Upgrade hbvjax.")
    return saved


def _model(saved: Document, path: Path) -> Model:
    if not isinstance(saved.get("model"), dict):
        raise InputError(
            f"{path}: this fit is of a model written in Python, which the file cannot hold. "
            "Use load_fit(path, problem) with the problem that was fitted."
        )
    with error_prefix(f"{path}: model."):
        return build_model(saved["model"], path)[0]


def load_fitted_model(path: Path) -> tuple[Model, dict[str, float]]:
    """Load a fit's model, and its estimates if it has conditions, which the model lacks."""
    saved = _read(path)
    estimates = Entry(
        saved.get("parameters") if saved.get("conditions") else None, f"{path}: parameters"
    ).entries()
    for patient, own in Entry(saved.get("conditions"), f"{path}: conditions").entries().items():
        for name in Entry(saved.get("population"), f"{path}: population").table():
            estimates[in_condition(name, patient)] = own["parameters"][name]
    return _model(saved, path), {name: entry.number() for name, entry in estimates.items()}


def _estimate(saved: Document, problem: FitProblem) -> PopulationEstimate:
    """Read what SAEM found, or raise ValueError if it is not of this problem's shape."""
    hierarchy, joint = Hierarchy(objective_of(problem).settings), objective_of(problem).conditions
    count, patients = hierarchy.size + len(hierarchy.entries[0]), len(joint.names) if joint else 0
    return PopulationEstimate(
        vector=np.array(saved["vector"], float).reshape(count),
        information=np.array(saved["information"], float).reshape(count, count),
        modes=np.array(saved["modes"], float).reshape(patients, hierarchy.size),
        failed=np.array(saved["failed"], float).reshape(patients),
        **{key: float(saved[key]) for key in ("log_likelihood", "error", "gain")},
    )


def _filter_estimate(saved: Document, problem: FitProblem) -> FilterEstimate:
    """Read what iterated filtering found, or raise ValueError if it is of another problem."""
    settings = objective_of(problem).settings
    if not settings.process:
        raise ValueError("it has a stochastic process")
    count = len(settings.free) + len(settings.estimated_noise)
    return FilterEstimate(
        point=np.array(saved["point"], float).reshape(count),
        root=np.array(saved["root"], float).reshape(count, count),
        gain=math.inf if saved["gain"] is None else float(saved["gain"]),
        keys=np.array(saved["keys"], np.uint32).reshape(FILTERS, 2),
    )


def load_fit(path: str | Path, problem: FitProblem | None = None) -> Fit:
    """Return the best fit in a saved result, without searching again.

    Args:
        path: A `fit.json`, or its folder.
        problem: The problem that was fitted. It is needed only if the model, an observed series
            or the solver was given in Python, which the file cannot hold.
    """
    path = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
    saved = _read(path)
    problem = problem or _model(saved, path).fit_problem()
    if problem is None:
        raise InputError(
            f"{path}: a series was observed by a function, or the solver was one of diffrax's. "
            "Pass the problem too."
        )
    try:
        saved = _ADDED_LATER | saved
        run = {field.name: saved[field.name] for field in dataclasses.fields(Run)}
        others = tuple(Optimum(**other) for other in saved["other_optima"])
        for name in ("history", "history_evaluations"):
            run[name] = np.array([math.inf if v is None else v for v in run[name]], float)
        point = objective_of(problem).point_of(
            {name: float(saved["parameters"][name]) for name in problem.free}
        )
        has_effects = objective_of(problem).settings.effects or "saem" in saved
        estimate = _estimate(saved["saem"], problem) if has_effects else None
        has_process = objective_of(problem).settings.process or "if2" in saved
        of_filter = _filter_estimate(saved["if2"], problem) if has_process else None
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path}: the saved fit is damaged or of another problem: {error}."
        ) from None
    if of_filter is not None:
        return iterated_fit(problem, of_filter, Run(**run))
    objective = objective_of(problem)
    if objective.solver.method is Scheme.AUTO:
        stiff = saved["solver"] == Scheme.IMPLICIT or is_stiff_at(objective, point)
        objective = objective.using(Scheme.IMPLICIT if stiff else Scheme.EXPLICIT)
    if estimate is not None:
        return population_fit(with_objective(problem, objective), estimate, Run(**run))
    estimates, objective = objective.values_at(point), scaled_for(objective, ())
    objective = scaled_for(objective, (), objective.point_of(estimates))
    point = objective.point_of(estimates)
    fit = assess(with_objective(problem, objective), point, Run(**run), others, inspect_alone)
    return fit if "periods" in saved else _as_first_saved(fit, saved)


def _as_first_saved(fit: Fit, saved: Document) -> Fit:
    """Warn if a fit from the first release took its counts to cover other periods."""
    loss = saved.get("loss")
    if (
        not fit.periods
        or not isinstance(loss, float)
        or math.isclose(loss, fit.loss, rel_tol=1e-3, abs_tol=1e-6)
    ):
        return fit
    text = (
        "When this fit was saved, its counts were compared with other periods than their own. At "
        f"its estimates the loss is now {fit.loss:.6g}, not {loss:.6g}. Fit again."
    )
    return dataclasses.replace(fit, warnings=(*fit.warnings, Notice(Code.PERIOD_ASSUMED, text)))
