"""A model file's [scenarios], [uncertain], [economics], [targets] and [projection]."""

from hbvjax.decisions.economics import Economics, checked_rate
from hbvjax.decisions.stated import DecisionProblem, require_levers
from hbvjax.decisions.targets import Target
from hbvjax.decisions.uncertain import Uncertain
from hbvjax.expressions.tokens import canonical
from hbvjax.files.model_file.document import Entry, Mistakes
from hbvjax.files.model_file.fit.table import texts_in
from hbvjax.model.base import with_named
from hbvjax.model.model import Model
from hbvjax.solve.simulate import checked_outputs
from hbvjax.uncertainty.projections.scenarios import stated_change

DECISION_TABLES = ("uncertain", "economics", "targets", "projection")


def scenarios_of(model: Model, section: Entry) -> dict[str, dict[str, str]]:
    scenarios: dict[str, dict[str, str]] = {}
    for title, scenario in section.entries().items():
        scenarios[title] = {}
        for name, entry in scenario.entries().items():
            text = entry.value if isinstance(entry.value, str) else entry.expression().text
            with entry.blamed():
                stated_change(with_named(model, [canonical(name)]), canonical(name), text)
            scenarios[title][canonical(name)] = text
    return scenarios


def _distribution(model: Model, name: str, entry: Entry) -> str:
    text = entry.text()
    with entry.blamed():
        Uncertain(with_named(model, [name]), {name: text})
    return text


def _target(model: Model, entry: Entry) -> str:
    text = entry.text()
    with entry.blamed():
        Target(model, text)
    return text


def _economics(model: Model, section: Entry) -> Economics:
    section.only(("cost", "burden", "discount", "willingness", "note"))
    rates = []
    for entry in (section["cost"], section["burden"]):
        rates.append(entry.expression().text)
        with entry.blamed():
            checked_rate(model, rates[-1])
    listed = section["willingness"]
    amounts = listed.items() if isinstance(listed.value, list | None) else [listed]
    others = (section["discount"].number(0.0), [one.number() for one in amounts])
    note = section["note"].text("")
    with section.blamed():
        return Economics(rates[0], rates[1], *others, note)


def _with_projection(model: Model, section: Entry, problem: DecisionProblem) -> DecisionProblem:
    section.only(("from", "until", "step", "outputs", "lever", "probability"))
    start, until, step = (
        section[key].number() if section[key] else None for key in ("from", "until", "step")
    )
    problem = problem._replace(
        start=start,
        until=until,
        step=step,
        outputs=texts_in(section["outputs"]) if section["outputs"] else (),
        lever={canonical(name): one.pair() for name, one in section["lever"].entries().items()},
        probability=section["probability"].number(problem.probability),
    )
    with section.blamed():
        checked_outputs(model, problem.outputs)
        require_levers(with_named(model, problem.lever), problem)
    return problem


def decision_of(model: Model, root: Entry, mistakes: Mistakes) -> DecisionProblem:
    if not any(root[key] for key in DECISION_TABLES):
        return DecisionProblem()
    uncertain = {canonical(name): entry for name, entry in root["uncertain"].entries().items()}
    problem = DecisionProblem(
        {n: mistakes.tried(_distribution, "", model, n, one) for n, one in uncertain.items()},
        mistakes.tried(_economics, None, model, root["economics"]) if root["economics"] else None,
        {
            n: mistakes.tried(_target, "", model, one)
            for n, one in root["targets"].entries().items()
        },
    )
    return mistakes.tried(_with_projection, problem, model, root["projection"], problem)
