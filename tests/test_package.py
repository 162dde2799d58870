import subprocess
import sys

from support import run_python


def test_help_does_not_import_jax():
    code = "import sys; from hbvjax.cli.app import run; run(['fit', '--help']); "
    code += "sys.exit('jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "--method" in done.stdout


def test_plot_loads_on_its_own():
    code = "import hbvjax; print(hbvjax.plot.trajectory.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "trajectory"


def test_a_built_in_is_loaded_and_recorded_without_the_readers_or_the_fitting():
    done = run_python("""
        import sys, hbvjax, hbvjax.files.results.records
        hbvjax.load("kiemtore2024")
        print(*sys.modules)
    """)
    unwanted = {"hbvjax.fitting", "hbvjax.files.data", "hbvjax.analysis", "diffrax", "pandas"}
    assert "hbvjax.models" in done.stdout and not unwanted & set(done.stdout.split())
