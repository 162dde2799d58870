import ast
import subprocess
import sys

from support import ROOT

import hbvjax

LAYERS = [
    *("common", "runtime", "expressions", "model", "data", "solve", "analysis", "fitting"),
    *("uncertainty", "control", "models", "files", "plot", "reporting", "cli"),
]


def test_imports_point_up_the_layers():
    for path in (ROOT / "hbvjax").glob("*/**/*.py"):
        layer = path.relative_to(ROOT / "hbvjax").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("hbvjax."):
                imported = node.module.split(".")[1]
                assert LAYERS.index(imported) <= LAYERS.index(layer), (path, imported)


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in hbvjax.__all__:
        assert getattr(hbvjax, name).__doc__, name
        assert f"`{name}" in manual, name
    assert not set(hbvjax.__all__) & (set(LAYERS) - {"plot"})


def test_help_does_not_import_jax():
    code = "import sys; from hbvjax.cli.app import run; run(['fit', '--help']); "
    code += "sys.exit('jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "--method" in done.stdout


def test_plot_loads_on_its_own():
    code = "import hbvjax; print(hbvjax.plot.trajectory.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "trajectory"
