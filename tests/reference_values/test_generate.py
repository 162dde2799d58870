import pytest
from reference_values.generate import INPUTS, results
from support import REFERENCE

pytestmark = pytest.mark.long


def flattened(values, prefix=""):
    if not isinstance(values, dict):
        return {prefix: values}
    return {k: v for key in values for k, v in flattened(values[key], f"{prefix}/{key}").items()}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", list(REFERENCE))
def test_the_generator_gives_the_stored_values(name):
    stored = {key: value for key, value in REFERENCE[name].items() if key not in INPUTS}
    found = results(name, {key: value for key, value in REFERENCE[name].items() if key in INPUTS})
    stored_control, found_control = stored.pop("control", {}), found.pop("control", {})
    if isinstance(stored.get("endemic"), str):
        assert found.pop("endemic") == stored.pop("endemic")
    assert flattened(found) == pytest.approx(flattened(stored), rel=1e-6, abs=1e-7)
    assert list(found_control) == list(stored_control)
    for key, solution in found_control.items():
        expected = stored_control[key]
        assert solution["objective"] == pytest.approx(expected["objective"], rel=2e-5)
        assert solution["final_state"] == pytest.approx(expected["final_state"], rel=1e-3)
        assert solution["initial_costate"] == pytest.approx(
            expected["initial_costate"], rel=1e-3, abs=1e-5
        )
