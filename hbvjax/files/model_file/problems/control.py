"""The [control] table of a model file."""

from hbvjax.control.problem import ControlProblem
from hbvjax.files.model_file.document import Entry
from hbvjax.files.model_file.fit.table import Arguments, texts_in
from hbvjax.model.model import Model
from hbvjax.model.quantities import quantity

_CONTROL = (
    *("cost", "terminal_cost", "bounds", "horizon", "start", "discount", "note"),
    *("constraints", "terminal_constraints"),
)


def control_problem_of(model: Model, section: Entry, base: Model | None) -> ControlProblem | None:
    inherited = base.control_problem() if base else None
    if not section:
        return inherited and inherited.replace(model=model)
    section.only(_CONTROL)
    required = () if inherited else ("cost", "bounds", "horizon")
    keys = [key for key in _CONTROL if section[key] or key in required]
    settings: Arguments = {"note": ""} if "cost" in keys else {}
    for key in keys:
        entry = section[key]
        if key in ("cost", "terminal_cost"):
            expression = entry.expression()
            with entry.blamed():
                settings[key] = quantity(model, expression)
        elif key == "bounds":
            settings[key] = {name: one.pair(finite=False) for name, one in entry.named().items()}
        elif key in ("constraints", "terminal_constraints"):
            settings[key] = texts_in(entry)
        else:
            settings[key] = entry.text() if key == "note" else entry.number()
    with section.blamed():
        build = inherited.replace if inherited else ControlProblem
        return build(model=model, **settings)
