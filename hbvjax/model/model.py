"""The model: stated once as flows, from which everything else is derived."""

from collections.abc import Mapping
from typing import Any

from hbvjax.common.errors import InputError, require_known

from .base import AbstractModel, checked_field, parameter_fields
from .memory.fractional import stated_fractional, with_ranges_of_orders
from .parameters.info import ParameterInfo


class Model(AbstractModel):
    """A compartment model. Its annotated fields are its parameters, and the leaves of its tree.

    A subclass sets `compartments`, `infected` and `initial`, and writes `flows`. A field that is
    not annotated as a float may hold any pytree: an array, an equinox module or a function.

    Attributes:
        compartments: Their names, in the order of the state.
        infected: The compartments that hold the infection.
        initial: Maps compartments to values, or is a method that returns that map. Those left
            out start empty.
        span: The start of the model's clock, and the default end of a solve.
        time_unit: Such as "day" or "year". Dates in data need it.
        name: By default, that of the class.
        reference: The model's source, for the report.
        period: Optional. The time after which the rates repeat. It may be a parameter.
        events: Optional. A list of `Event`, or a method that returns one.
        max_step: Optional. The longest step that any solve of this model may take.
        history: Optional. For `delayed`, the compartments before the start: a dictionary, or a
            method of t that returns one. Those left out have their initial values.
        fractional: Optional. A `Fractional`, which makes the derivatives fractional.
        noise: Optional. A method `noise(self, t, x)`, which returns a dictionary for each Brownian
            motion: its coefficient in the equation of each compartment, in Ito's sense.
        structure: Optional. A `Structure`, which corrects how the model is read.
    """

    def __init_subclass__(cls, **options: object):
        super().__init_subclass__(**options)
        if cls.name == Model.name:
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        if not self.compartments or len(set(self.compartments)) < len(self.compartments):
            raise InputError(f"{self.name} needs `compartments`: a tuple of distinct names.")
        for name in self.infected:
            require_known(name, self.compartments, "infected compartment")
        for field in parameter_fields(self):
            if field.name in self.compartments or hasattr(Model, field.name):
                raise InputError(f"The parameter name '{field.name}' is taken. Choose another.")
            object.__setattr__(self, field.name, checked_field(field, getattr(self, field.name)))

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        """Each parameter's meaning, source, symbol and valid range."""
        return with_ranges_of_orders(super().parameter_info, stated_fractional(self))

    # The two kinds of problem are built on models, so their types cannot be named here.
    def fit_problem(self) -> Any:
        """Return the model's default `FitProblem`, or None."""
        return None

    def control_problem(self) -> Any:
        """Return the model's default `ControlProblem`, or None."""
        return None

    def scenarios(self) -> Mapping[str, Mapping[str, float | str]]:
        """Return the model's default scenarios for `project`."""
        return {}

    def _repr_latex_(self) -> str | None:
        from .symbolic import equations_latex  # SymPy is slow to import

        try:
            return f"$${equations_latex(self)}$$"
        except InputError:
            return None
