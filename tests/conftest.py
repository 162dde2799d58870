import gc
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import jax
import pytest
from support import write_model

import hbvjax
from hbvjax.common.notices import notices_among
from hbvjax.runtime.flags import favour_quick_compilation
from hbvjax.runtime.programs import effort
from hbvjax.runtime.programs.store import open_store

os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(1_000_000)  # tracing makes many long-lived objects, and scanning them is slow


def pytest_addoption(parser):
    parser.addoption("--cache-in", metavar="DIR", help="keep programs there, for another run")
    parser.addoption("--two-devices", action="store_true", help="as the command line runs")
    parser.addoption(
        "--as-users", action="store_true", help="compile as for a user in Python, not for speed"
    )


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # the workers inherit it, and so share their programs
        folder = tempfile.mkdtemp(prefix="hbvjax-tests-")
        os.environ["HBVJAX_CACHE"] = config.getoption("cache_in") or folder
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    if not config.getoption("as_users"):
        favour_quick_compilation()
        jax.config.update("jax_traceback_in_locations_limit", 0)
    if config.getoption("two_devices"):
        hbvjax.use_devices(cores=2)
    jax.devices()  # settled now, or the first test of a command would choose for all the others


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    """Unoptimised code compiles in half the time, and most tests run theirs only once."""
    as_users = item.config.getoption("as_users")
    is_quick = not (as_users or item.get_closest_marker("optimised"))
    effort.never_optimise(is_quick)
    jax.config.update("jax_disable_most_optimizations", is_quick)
    open_store("0" if as_users else None)
    return (yield from _only_expected_warnings(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _only_expected_warnings(item))


def _only_expected_warnings(item):
    """Fail on a `ModelWarning` whose code is not named by a `warns` mark."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hbvjax.ModelWarning)
        result = yield
    for other in (one for one in caught if one.category is not hbvjax.ModelWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    expected = {code for mark in item.iter_markers("warns") for code in mark.args}
    if new := [f"{one.code}: {one}" for one in notices_among(caught) if one.code not in expected]:
        pytest.fail("Unexpected warnings:\n" + "\n".join(dict.fromkeys(new)), pytrace=False)
    return result


@pytest.fixture
def typed(tmp_path):
    """Load a model from the text of its file."""
    return lambda text: hbvjax.load(write_model(tmp_path, text))


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    """Linux allows a process 65,530 memory maps. Compiled programs use them up, and XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
