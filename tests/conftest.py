import gc
import os

import pytest
from support import write_model

import hbvjax
from hbvjax.runtime.flags import favour_quick_compilation

favour_quick_compilation()  # nearly all of the tests' time is compilation
# Two devices on any machine, so that the sharded path is the one under test.
hbvjax.use_devices(cores=2)
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(1_000_000)  # as the command line does: tracing makes many long-lived objects


@pytest.fixture
def typed(tmp_path):
    """Load a model from the text of its file."""
    return lambda text: hbvjax.load(write_model(tmp_path, text))


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["HBVJAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))
