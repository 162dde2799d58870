import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import EXAMPLES, ROOT, run_python

import hbvjax
from hbvjax.common.arrays import as_key
from hbvjax.fitting.objective.base import scores_and_gradients
from hbvjax.fitting.problem import objective_of
from hbvjax.runtime.cluster import join
from hbvjax.solve.options import Scheme

FIT = ["-m", "hbvjax", "fit", str(EXAMPLES / "boarding_school.toml"), "--method", "lm", "--json"]


def start(*arguments, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], **pipes, env=os.environ | environment)


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def joining(address, number, timeout):
    options = {
        "coordinator": address,
        "processes": 2,
        "process": number,
        "timeout": timeout,
        "cores": 1,
    }
    return [f"--{name}={value}" for name, value in options.items()]


@pytest.mark.long
def test_one_device_two_devices_and_two_processes_agree(tmp_path):
    address = loopback()
    runs = [start(*FIT, *joining(address, n, 120), f"--out={tmp_path / str(n)}") for n in (0, 1)]
    runs.append(start(*FIT, "--cores=1", HBVJAX_XLA_FLAGS="0", XLA_FLAGS=""))
    runs.append(start(*FIT, "--cores=2"))
    outputs = [run.communicate(timeout=300) for run in runs]
    assert [run.returncode for run in runs] == [0, 0, 0, 0], outputs
    assert outputs[1][0] == "" and [path.name for path in tmp_path.iterdir()] == ["0"]
    here = hbvjax.fit(hbvjax.load(EXAMPLES / "boarding_school.toml"), "lm")
    for output, _ in [outputs[0], *outputs[2:]]:
        assert json.loads(output)["parameters"] == pytest.approx(here.parameters, rel=1e-5)


@pytest.mark.exhaustive
def test_nothing_hangs_or_raises_on_two_devices():
    run = start(str(ROOT / "tests" / "runtime" / "matrix.py"), "2")
    output, errors = run.communicate()
    assert run.returncode == 0 and "implicit poisson nuts" in output, output + errors


def test_each_core_is_a_device():
    output, _ = start("-m", "hbvjax", "devices", "--cores=2", "--json").communicate(timeout=120)
    assert len(json.loads(output)["devices"]) == 2


@pytest.mark.exhaustive
def test_a_lost_process_ends_the_run_with_an_error():
    address = loopback()
    vanish = (
        "import os, hbvjax; "
        f"hbvjax.use_devices(cores=1, coordinator='{address}', processes=2, process=1); os._exit(0)"
    )
    survivor, lost = start(*FIT, *joining(address, 0, 15)), start("-c", vanish)
    try:
        _, errors = survivor.communicate(timeout=150)
    finally:
        survivor.kill()
        lost.kill()
    assert lost.wait() == 0 and survivor.returncode != 0 and "Traceback" not in errors


def slurm(tasks, nodes, port):
    """The variables that srun sets, with this machine's loopback as the first node."""
    return {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": str(tasks),
        "SLURM_STEP_NUM_NODES": str(nodes),
        "SLURM_PROCID": "0",
        "SLURM_LOCALID": "0",
        "JAX_COORDINATOR_PORT": port,
    }


@pytest.mark.parametrize(
    ("arguments", "tasks", "nodes", "gpus"),
    [
        ("'auto', 1, None", 4, 4, "all"),
        ("'auto', 1, None", 4, 2, "0"),
        ("ADDRESS, 1, 0", 4, 2, "all"),
    ],
    ids=["one task a node", "two tasks a node", "explicit arguments"],
)
def test_the_gpus_that_a_slurm_task_may_use(arguments, tasks, nodes, gpus):
    address = loopback()
    done = run_python(
        f"""
        import jax
        from hbvjax.runtime.cluster import join

        join({arguments.replace("ADDRESS", repr(address))}, 30)
        print(jax.config.read("jax_cuda_visible_devices"))
        """,
        **slurm(tasks, nodes, address.split(":")[1]),
        JAX_COORDINATOR_BIND_ADDRESS=address,
    )
    assert done.stdout.strip() == gpus, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="reads the kernel's table of sockets")
def test_a_coordinator_on_loopback_listens_nowhere_else():
    address = loopback()
    done = run_python(f"""
        import pathlib
        from hbvjax.runtime.cluster import join

        join("{address}", 1, 0, 30)
        for table in pathlib.Path("/proc/net").glob("tcp*"):
            print(table.read_text())
    """)
    port, listening = f":{int(address.split(':')[1]):04X}", "0A"
    sockets = [line.split() for line in done.stdout.splitlines() if line.strip()]
    hosts = [one[1] for one in sockets if one[1].endswith(port) and one[3] == listening]
    assert hosts and all(host.endswith(f"0100007F{port}") for host in hosts), done.stderr


def test_a_coordinator_without_a_port_is_refused():
    with pytest.raises(hbvjax.InputError, match="HOST:PORT"):
        join("localhost", 2, 0, 1)


def test_devices_cannot_change_once_work_has_begun():
    jax.devices()
    with pytest.raises(hbvjax.InputError, match="already started"):
        hbvjax.use_devices(cores=3)


@pytest.mark.parametrize("task", ["batch", "gwo", "gradient", "stiff", "r0"])
def test_exports_for_cuda_without_host_callbacks(task):
    model = hbvjax.load("kiemtore2024")
    problem = objective_of(model.fit_problem().replace(solver="explicit"))
    betas, points = np.linspace(0.1, 0.9, 8), np.tile(problem.lower, (8, 1))
    function, argument = {
        "batch": (lambda b: hbvjax.simulate_batch(model, {"beta1": b}, [2020.0]).values, betas),
        "gwo": (lambda key: hbvjax.GWO().optimise(problem, key, None).points, as_key(0)),
        "gradient": (lambda z: scores_and_gradients(problem, z), points),
        "stiff": (lambda z: scores_and_gradients(problem.using(Scheme.IMPLICIT), z), points),
        "r0": (jax.vmap(lambda b: hbvjax.r0(model.replace(beta1=b))), betas),
    }[task]
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(argument).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in "".join(line for line in text.splitlines() if "custom_call" in line)
    assert "lapack" not in text
