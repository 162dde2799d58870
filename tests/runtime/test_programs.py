"""Compiling a program, and what decides whether it may be used again."""

import threading

import jax
import numpy as np
import pytest
from support import SIR, compilations

import hbvjax
from hbvjax.runtime.programs import cache, effort, prefetch, store
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.fingerprint import fingerprint
from hbvjax.runtime.programs.program import program

DECAY = """
    compartments = { y = 1 }
    end = 5
    parameters = { k = 0.5 }
    equations = { y = "-k * y" }
"""


def power(how_hard=Effort.LOW):
    return program(how_hard, static=(1,))(lambda x, exponent: {"y": x**exponent})


@pytest.mark.parametrize("how_hard", Effort)
def test_a_program_is_called_traced_and_differentiated_like_its_function(how_hard):
    raised = power(how_hard)
    assert [raised(2.0, 2)["y"], raised(3.0, 2)["y"], raised(2.0, 3)["y"]] == [4, 9, 8]
    assert jax.grad(lambda x: raised(x, 3)["y"])(2.0) == 12
    assert jax.vmap(lambda x: raised(x, 2)["y"])(np.arange(3.0)).tolist() == [0, 1, 4]


def test_a_prepared_program_is_compiled_once_for_any_numbers():
    store.open_store("0")
    raised = power()
    raised(1.0, 1)
    with compilations() as compiled:
        raised.prepare(2.0, 2)
        assert [raised(x, 2)["y"] for x in (2.0, 5.0)] == [4, 25]
    assert len(compiled) == 1


def test_preparing_says_whether_the_call_would_have_to_wait(monkeypatch):
    store.open_store("0")
    may_compile = threading.Event()

    def compile_later(lowered, options):
        may_compile.wait(60)
        return lowered.compile()

    monkeypatch.setattr("hbvjax.runtime.programs.program.compile_with", compile_later)
    raised = power()
    assert raised.prepare(2.0, 2)
    may_compile.set()
    assert raised(3.0, 2)["y"] == 9
    assert not raised.prepare(2.0, 2)


def test_preparing_leaves_an_error_in_the_model_for_the_call():
    from hbvjax.analysis.threshold.reproduction import threshold

    changing = hbvjax.load("peter2020").replace(beta=hbvjax.Steps([0, 1], [0.1, 0.2]))
    assert not threshold.prepare(changing)
    with pytest.raises(hbvjax.InputError, match="changes in time"):
        threshold(changing)


def test_an_analysis_prepares_the_very_programs_that_it_then_runs(typed):
    model = typed("""
        infected = ["prepared"]
        compartments = { S = 90, prepared = 10 }
        flows = [
            { from = "S", to = "prepared", rate = "0.004 * S * prepared", infection = true },
            { from = "prepared", to = "S", rate = "0.1 * prepared" },
        ]
    """)
    with compilations() as compiled:
        found = hbvjax.analyse(model)
    assert found.endemic[0].state["S"] == pytest.approx(25)
    for name in ("indices_by_array", "_linearised", "linearised", "rate", "_flow_rates"):
        assert compiled.count(f"jit({name})") == 1


def test_a_program_follows_the_configuration_of_jax():
    ones = program(Effort.LOW)(lambda: jax.numpy.ones(1))
    assert ones().dtype == np.float64
    with jax.enable_x64(False):
        assert ones().dtype == np.float32


def test_an_option_that_jaxlib_does_not_know_costs_time_only(monkeypatch):
    monkeypatch.setattr(effort, "_UNOPTIMISED", {"xla_no_such_option": 1})
    assert power()(3.0, 2)["y"] == 9


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_folder", None)
    store.open_store(tmp_path)
    return program(Effort.LOW)


def test_kept_programs_that_differ_in_the_arguments_they_read_are_told_apart(kept):
    assert kept(lambda a, b: 2 * a)(1.0, 5.0) == 2
    assert kept(lambda a, b: 2 * b)(1.0, 5.0) == 10
    assert kept(lambda a, b, c: 2 * c)(1.0, 5.0, 7.0) == 14


def test_kept_programs_that_differ_in_one_entry_of_a_long_constant_are_told_apart(kept):
    for last in (1.0, 2.0):
        table = np.append(np.arange(100_000.0), last)
        assert kept(lambda at, table=table: jax.numpy.asarray(table)[at])(-1) == last


def test_kept_programs_that_differ_in_the_types_of_their_results_are_told_apart(kept):
    assert kept(lambda x: -x)(1.0).weak_type
    assert not kept(lambda x: -x)(np.float64(1)).weak_type


def run_as_a_command(kept, monkeypatch, factor):
    """The result, and the threads that loaded a binary."""
    threads, find, has_looked = [], cache.load_binary, threading.Event()

    def watched(binary):
        if found := find(binary):
            threads.append(threading.current_thread().name)
        has_looked.set()
        return found

    with monkeypatch.context() as patch:
        patch.setattr(cache, "load_binary", watched)
        with prefetch.prefetching("scale"):
            if prefetch._loading:
                assert has_looked.wait(60)
            return kept(lambda x: factor * x)(3.0), threads


def test_a_command_loads_ahead_what_it_used_last_and_runs_only_what_it_needs(kept, monkeypatch):
    assert run_as_a_command(kept, monkeypatch, 2) == (6, [])
    assert run_as_a_command(kept, monkeypatch, 2) == (6, ["load_0"])
    assert run_as_a_command(kept, monkeypatch, 5) == (15, ["load_0"])


def test_a_prefetch_whose_binary_is_gone_costs_time_only(kept, monkeypatch):
    run_as_a_command(kept, monkeypatch, 2)
    (binary,) = prefetch._used
    (store._folder / binary.key).write_bytes(b"damaged")
    assert run_as_a_command(kept, monkeypatch, 2) == (6, [])


def described(model):
    return fingerprint(jax.tree.structure(model))


def test_a_formula_decides_a_program_and_a_value_does_not(typed):
    first = described(typed(DECAY))
    assert first and described(typed(DECAY.replace("0.5", "0.7"))) == first
    assert described(typed(DECAY.replace("-k * y", "-2 * k * y"))) not in (first, None)


def test_a_users_class_or_function_has_no_fingerprint():
    assert described(SIR()) is None
    assert fingerprint((1, lambda x: x)) is None and fingerprint(object()) is None


def test_a_built_in_that_was_altered_is_not_taken_for_the_original(monkeypatch):
    model = hbvjax.load("peter2020")
    original = described(model)
    monkeypatch.setattr(type(model), "infected", model.infected[:1])
    assert original and described(model) not in (original, None)
    monkeypatch.setattr(type(model), "flows", lambda self, t, x: [])
    assert described(model) is None


def test_values_that_compare_equal_have_their_own_fingerprints():
    alike = [1, 1.0, True, "1", (1,), [1], np.ones(1), np.ones((1, 1)), np.ones(1, int), 0.0, -0.0]
    assert len(set(map(fingerprint, alike))) == len(alike)
