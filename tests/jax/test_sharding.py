import socket
import subprocess
import sys

import pytest

from tests.helpers import ROOT

REST = "bounds,preconditioner,quadratic,derivative,tbb,stochastic,lanes,dense"
BEYOND = "adam,auto_adam,l1,groups,pairs,pairs_in_box,tbb_pairs,lane_derivatives"


def run_together(*argument_lists):
    command = [sys.executable, "-m", "tests.sharded_checks"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen(command + a, cwd=ROOT, **pipes) for a in argument_lists]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0, output
        assert "checked" in output


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["Auto", "Explicit"])
@pytest.mark.parametrize(
    "jobs",
    [
        "minimize",
        pytest.param(REST, id="rest", marks=pytest.mark.release),
        pytest.param(BEYOND, id="beyond", marks=pytest.mark.release),
    ],
)
def test_four_devices_exchange_only_scalars(mesh, jobs):
    run_together([mesh, jobs])


@pytest.mark.slow
@pytest.mark.release
def test_shard_map_gives_what_vmap_gives():
    run_together(["Explicit", "shard_map"])


@pytest.mark.slow
def test_mixed_and_partly_manual_meshes():
    run_together(["Explicit", "meshes"])


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["Auto", "Explicit"])
@pytest.mark.release
def test_sharded_batches_of_fits_and_of_constrained_solves(mesh):
    run_together([mesh, "new_kinds"])


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["Auto", "Explicit"])
@pytest.mark.release
def test_two_processes_on_loopback(mesh):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run_together(*([mesh, "minimize,quadratic,tbb", address, rank] for rank in "01"))
