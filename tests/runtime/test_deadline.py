import cProfile
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import sympy
from support import SIR

import hbvjax
from hbvjax.runtime.deadline import OutOfTime, deadline


def endless():
    with deadline(0.05):
        while True:
            sum(range(100))


def test_endless_work_is_stopped_in_any_thread():
    with pytest.raises(OutOfTime):
        endless()
    with ThreadPoolExecutor() as pool:
        assert isinstance(pool.submit(endless).exception(), OutOfTime)


def test_r0_formula_leaves_a_profiler_in_place():
    hbvjax.disease_free(SIR())  # compiling under a profiler is slow
    with cProfile.Profile():
        before = sys.getprofile()
        formula = hbvjax.r0_formula(SIR())
        assert sys.getprofile() is before
    assert formula == sympy.Symbol("beta") / sympy.Symbol("gamma")
