import gc
import os

import jax
import pytest
from support import write_model

import hbvjax
from hbvjax.runtime.flags import favour_quick_compilation

os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(1_000_000)  # tracing makes many long-lived objects, and scanning them is slow


def pytest_addoption(parser):
    parser.addoption(
        "--as-command-line",
        action="store_true",
        help="run on two devices with the command line's compiler flags, not Python's defaults",
    )


def pytest_configure(config):
    if config.getoption("as_command_line"):
        favour_quick_compilation()
        hbvjax.use_devices(cores=2)
    jax.devices()  # settled now, or the first test of a command would choose for all the others


@pytest.fixture
def typed(tmp_path):
    """Load a model from the text of its file."""
    return lambda text: hbvjax.load(write_model(tmp_path, text))


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["HBVJAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))
