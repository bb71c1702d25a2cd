"""Starts real MPI jobs, whose ranks talk over shared memory and loopback only."""

import importlib.util
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from command_line import Run

TIMEOUT = 280  # With a cold cache the first job compiles the kernels.

_HAS_MPI = shutil.which("mpiexec") and all(map(importlib.util.find_spec, ("mpi4py", "petsc4py")))

# Where MPI is required, its absence is left to fail the tests.
needs_mpi = pytest.mark.skipif(
    not (_HAS_MPI or os.environ.get("QNEIG_REQUIRE_MPI")), reason="needs MPI and PETSc: see scripts/setup_mpi"
)

_OPEN_MPI = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_plm": "isolated",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",  # Containers have no other user.
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


@contextmanager
def job(ranks, *arguments):
    """Python with these arguments on each rank. The job does not outlive the block."""
    command = ["mpiexec", "--oversubscribe", "--bind-to", "none", "--timeout", TIMEOUT, "-n", ranks]
    command += [sys.executable, *arguments]
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | _OPEN_MPI | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(list(map(str, command)), env=environment, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def finish(process):
    out, err = process.communicate(timeout=TIMEOUT + 10)
    return Run(process.returncode, out, err)


def launch(ranks, *arguments):
    with job(ranks, *arguments) as process:
        return finish(process)


def rank_ids(process):
    """The process ids of a job's ranks."""
    threads = Path(f"/proc/{process.pid}/task").iterdir()
    return sorted(int(child) for thread in threads for child in (thread / "children").read_text().split())
