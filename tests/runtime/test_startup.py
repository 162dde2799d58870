"""hbvjax as a guest in someone else's process."""

import importlib.metadata
import os

import jax
import pytest
from support import SIR, run_python

import hbvjax
from hbvjax.runtime.flags import favour_quick_compilation, favour_quick_solves, tuned_flags

SHOW_PRECISION = "import jax.numpy as jnp; print(jnp.ones(1).dtype)"


def test_users_xla_flags_are_kept():
    flags = tuned_flags("--xla_backend_extra_options=a=1 --xla_cpu_prefer_vector_width=256")
    assert flags.count("--xla_backend_extra_options") == 1
    assert ",a=1" in flags and "width=256" in flags and "width=512" not in flags
    assert tuned_flags(flags) == flags
    assert '="xla_cpu_small' in tuned_flags('--xla_backend_extra_options="a=1"')


def test_a_file_of_flags_still_takes_effect(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    done = run_python(
        """
        import hbvjax, jax
        from hbvjax.runtime.flags import favour_quick_compilation

        favour_quick_compilation()
        print(jax.device_count())
        """,
        XLA_FLAGS=str(tmp_path / "flags"),
    )
    assert (done.returncode, done.stdout) == (0, "3\n"), done.stderr


@pytest.mark.parametrize(("version", "count"), [("0.10.2", 3), ("0.12.1", 2), ("0.13.0.dev1", 0)])
def test_a_jaxlib_is_given_only_the_flags_that_it_knows(version, count, monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: version)
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.delenv("HBVJAX_XLA_FLAGS", raising=False)
    favour_quick_compilation()
    favour_quick_solves()
    assert len(os.environ["XLA_FLAGS"].split()) == count


@pytest.mark.parametrize("imports", ["hbvjax, jax", "jax, hbvjax"])
def test_this_process_is_64_bit_and_its_children_are_not(imports):
    done = run_python(f"""
        import {imports}, subprocess, sys
        subprocess.run([sys.executable, "-c", "{SHOW_PRECISION}"])
        {SHOW_PRECISION}
    """)
    assert (done.stdout.split(), done.stderr) == (["float32", "float64"], "")


def test_overriding_the_users_precision_is_said():
    done = run_python(f"import hbvjax; {SHOW_PRECISION}", JAX_ENABLE_X64="0")
    assert done.stdout == "float64\n" and "JAX_ENABLE_X64=0 is overridden" in done.stderr


@pytest.mark.parametrize("compute", [hbvjax.simulate, hbvjax.r0])
def test_32_bit_work_is_refused(compute):
    with jax.enable_x64(False), pytest.raises(hbvjax.InputError, match="64-bit"):
        compute(SIR())
