"""The chapter on the fit, its intervals and its projection."""

from dataclasses import replace
from functools import partial

from hbvjax.common.errors import listing
from hbvjax.decisions.stated import stated_decision
from hbvjax.fitting.assessment.result import Fit, r0_names
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.structural.identify import structure_of_fit
from hbvjax.model.values import without_weights
from hbvjax.reporting import tables
from hbvjax.reporting.exhibits import fit_exhibits
from hbvjax.reporting.section import Section, Verbatim
from hbvjax.reporting.study import Study, differences
from hbvjax.reporting.text import shown
from hbvjax.uncertainty.bands import Band
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.fitted_bands import curve_bands
from hbvjax.uncertainty.profile_side import LimitedBy
from hbvjax.uncertainty.profiling import profile
from hbvjax.uncertainty.projections.project import project_as_stated
from hbvjax.uncertainty.resampling import bootstrap_quietly

_MOST_PROFILES = 8
_REPLICATES = 64


def _introduce(study: Study, section: Section, best: Fit) -> None:
    count, stated = len(best.parameters), best.problem.settings["loss"]
    losses = [stated] if isinstance(stated, str) else dict.fromkeys(stated.values())
    loss = " and ".join(losses).replace("_", " ")
    estimated = f"{count} parameter{'s' * (count > 1)} to {len(best.residuals())} data points"
    caveat = "" if best.converged else " The search did not converge."
    reproduction = "" if best.r0 is None else f" At the estimates, R0 = {best.r0:.4g}."
    summary = f"A fit of {estimated} has an RMSE of {shown(best.rmse)}.{caveat}{reproduction}"
    section.find(summary)
    if undetermined := len(best.identifiability.undetermined):
        section.find(f"The data leave {undetermined} of the {count} parameters undetermined.")
    structural = best.identifiability.structural
    if not (structural or best.filter):  # it is of the equations without chance
        structural = structure_of_fit(objective_of(best.problem))
    if structural and structural.unidentifiable:
        section.find("The model is not structurally identifiable from what is observed.")
    section.say(
        f"This section uses the estimates. The method is {best.description}, with the {loss} "
        f"loss. {summary}"
    )
    if best.conditions:
        section.say(Verbatim(f"It fits these conditions together: {listing(best.conditions, 30)}."))
    elif other := differences(study.model.replace(**best.parameters), best.model):
        values = listing(f"{name} = {value:.6g}" for name, value in other.items())
        section.say(f"Unlike the other sections, the fit has {values}.")
    if structural:
        section.say(Verbatim(f"With perfect data: {structural.summary}"))
    if not undetermined:  # otherwise it is among the warnings
        section.say(best.identifiability.summary)
    for line in tables.period_lines(best):
        section.say(Verbatim(line))


def _show_fit(section: Section, best: Fit, bands: dict[str, Band]) -> None:
    for one in fit_exhibits([best], bands):
        if one.name == "residuals":  # they stand beside the data already
            caption = "The autocorrelation of the residuals, which intervals take to be zero."
            one = replace(one, caption=caption, panels=one.panels[1::2])
        is_of_the_search = one.name in ("parameters", "methods", "convergence")
        section.basis = "" if is_of_the_search else "At the estimates."
        section.show("fit", [one])
    section.basis = ""


def _intervals(study: Study, section: Section, best: Fit) -> None:
    names = without_weights(best.model, best.parameters)
    quantities = names[:_MOST_PROFILES]
    if numbers := list(r0_names(best))[:_MOST_PROFILES]:
        quantities = [*quantities, *numbers] if len(names) <= _MOST_PROFILES else numbers
    if len(quantities) < len(names):
        section.say("The command hbvjax intervals profiles every parameter.")
    found = study.costly("intervals", partial(profile, best, quantities, seed=study.seed))
    section.show("profile", found)
    if one := found.profiles.get("r0"):
        is_firm = one.limits == (LimitedBy.DATA, LimitedBy.DATA)
        caveat = "" if is_firm else ", but the data alone do not set both ends"
        section.find(f"The 95% interval of R0 is {one.lower:.4g} to {one.upper:.4g}{caveat}.")


def _projection(study: Study, section: Section, draws: Draws | Fit) -> None:
    if (problem := stated_decision(study.model)).is_stated:
        return  # it has a chapter of its own
    result = project_as_stated(draws, problem, study.model.scenarios(), seed=study.seed)
    section.cautions += result.warnings
    section.show("projection", result)


def fit(study: Study, section: Section) -> None:
    best = study.fit()
    _introduce(study, section, best)
    section.cautions += best.warnings
    if objective_of(best.problem).has_many_weights:
        _show_fit(section, best, {})
        section.say("No intervals. Each would train the network again, hundreds of times.")
        return
    if best.population:
        section.say(f"The estimates are typical values. {tables.likelihood_line(best)}")
        _show_fit(section, best, {})
        section.say("For posterior intervals, run hbvjax intervals --method nuts.")
        return
    if best.filter:
        section.say(Verbatim(" ".join([tables.likelihood_line(best), *tables.filter_lines(best)])))
        _show_fit(section, best, {})
        section.attempt("No intervals", partial(_intervals, study, section, best))
        projecting = partial(_projection, study, section, best)
        section.attempt("No projection", partial(study.costly, "intervals", projecting))
        return
    drawn: list[Draws] = []
    resample = partial(bootstrap_quietly, best, _REPLICATES, study.seed)
    section.attempt("No bootstrap", lambda: drawn.append(study.costly("intervals", resample)))
    _show_fit(section, best, curve_bands(drawn[0]) if drawn else {})
    section.attempt("No intervals", partial(_intervals, study, section, best))
    section.basis = f"From {_REPLICATES} bootstrap samples around the estimates."
    for draws in drawn:
        section.attempt("No projection", partial(_projection, study, section, draws))
