import pkgutil
import subprocess
import sys

from support import run_python

from hbvjax.files.results import records
from hbvjax.reporting import export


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


def test_saving_needs_no_sympy():
    done = run_python("import sys, hbvjax.reporting.export; print('sympy' in sys.modules)")
    assert done.stdout == "False\n"


def test_the_results_that_are_listed_by_name_are_where_the_lists_say():
    for name in (*records._SPECIAL, *export._KINDS):
        assert records.full_name(pkgutil.resolve_name(name)) == name
