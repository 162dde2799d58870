import gc
import os
from pathlib import Path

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


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    """Linux allows a process 65,530 memory maps. Compiled programs use them up, and XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["HBVJAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))
