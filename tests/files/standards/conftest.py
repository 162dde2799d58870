import libsbml
import pytest


def _math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))


def _with(element, **attributes):
    for name, value in attributes.items():
        getattr(element, f"set{name}")(value)
    return element


@pytest.fixture
def sbml(tmp_path):
    """Write a model whose one compartment is C, and return its path.

    A reaction is (reactants, products, law), with stoichiometries by species. An event is
    (trigger, assignments), and may have a third part with the attributes that are False.
    """

    def write(species={}, parameters={}, *, size=1.0, amounts=(), reactions={}, **more):
        document = libsbml.SBMLDocument(3, 2)
        model = document.createModel()
        _with(model.createCompartment(), Id="C", Size=size, Constant=False, SpatialDimensions=3)
        for name, value in species.items():
            one = _with(model.createSpecies(), Id=name, Compartment="C", Constant=False)
            _with(one, HasOnlySubstanceUnits=name in amounts, BoundaryCondition=False)
            one.setInitialAmount(value)
        for name, value in parameters.items():
            one = _with(model.createParameter(), Id=name, Constant=False)
            if value is not None:
                one.setValue(value)
        for name, formula in more.get("functions", {}).items():
            _math(_with(model.createFunctionDefinition(), Id=name), formula)
        for kind, create, key in (
            ("rules", model.createAssignmentRule, "Variable"),
            ("rates", model.createRateRule, "Variable"),
            ("starts", model.createInitialAssignment, "Symbol"),
        ):
            for name, formula in more.get(kind, {}).items():
                _math(_with(create(), **{key: name}), formula)
        for name, (reactants, products, law) in reactions.items():
            reaction = _with(model.createReaction(), Id=name, Reversible=True)
            for side, create in ((reactants, "createReactant"), (products, "createProduct")):
                for one, count in side.items():
                    _with(
                        getattr(reaction, create)(), Species=one, Stoichiometry=count, Constant=True
                    )
            for one in species.keys() - {*reactants, *products}:
                reaction.createModifier().setSpecies(one)
            _math(reaction.createKineticLaw(), law)
        for trigger, assignments, *unset in more.get("events", ()):
            event = _with(model.createEvent(), UseValuesFromTriggerTime="values" not in unset)
            flags = {flag: flag not in unset for flag in ("InitialValue", "Persistent")}
            _math(_with(event.createTrigger(), **flags), trigger)
            for name, formula in assignments.items():
                _math(_with(event.createEventAssignment(), Variable=name), formula)
        more.get("change", id)(model)
        libsbml.writeSBMLToFile(document, str(tmp_path / "model.xml"))
        return tmp_path / "model.xml"

    return write


@pytest.fixture
def roadrunner():
    """Each name's symbol at these times, by libroadrunner."""
    import roadrunner

    def solve(path, times, names):
        runner = roadrunner.RoadRunner(str(path))
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-13
        runner.integrator.maximum_time_step = 0.01 * times[-1]
        document = libsbml.readSBML(str(path))
        model = document.getModel()
        is_concentration = {s.getId(): not s.getHasOnlySubstanceUnits() for s in model.species}
        selections = [f"[{name}]" if is_concentration.get(name) else name for name in names]
        return runner.simulate(times=list(times), selections=selections)

    return solve
