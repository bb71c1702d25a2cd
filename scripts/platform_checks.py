"""A few small solves, a checkpoint and a resume, to try qneig on a platform where its tests do not run.

Usage: python scripts/platform_checks.py [--fallback] [--python COMMAND] [CHECK ...]

It needs only qneig. Every eigenvalue is compared with LAPACK's, and the exit status is 0 if all checks pass.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import platform
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import qneig
from qneig.checkpoint.lock import sole_use
from qneig.cli import main as qneig_main
from qneig.factor.dissection import Dissection
from qneig.factor.minimum_degree import minimum_degree
from qneig.factor.nodes import node_graph, same_pattern
from qneig.factor.symbolic import Tree
from qneig.jit import compiler
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team

# All solves seek the same number of pairs, since each other block width would be compiled too.
K = 3
A = qneig.gallery.laplacian((23, 19))
M = sp.diags_array(np.linspace(1, 2, A.shape[0]))

python = [sys.executable]


def compare(result: Any, A: Any, M: Any = None, sigma: float = 0.0, k: int = K) -> None:
    spectrum = scipy.linalg.eigvalsh(A.toarray(), None if M is None else M.toarray())
    assert result.converged
    np.testing.assert_allclose(np.sort(result.eigenvalues), sorted(spectrum[np.argsort(abs(spectrum - sigma))[:k]]))


def command(line: str, status: int = 0) -> None:
    """Run a command in this process, and check its exit status."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        assert qneig_main(line.split(), standalone_mode=False) == status, output.getvalue()


def process(line: str) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run([*python, "-m", "qneig", *line.split()], stdin=subprocess.DEVNULL, capture_output=True)


def small() -> None:
    compare(qneig.newton_grassmann(A, K, M=M), A, M)


def newton() -> None:
    compare(qneig.newton_grassmann(A, K, precond="ic", method="newton", update="bfgs"), A)


def cholesky() -> None:
    result = qneig.newton_grassmann(A, K, M=M, precond="cholesky", certify=True)
    compare(result, A, M)
    assert result.certificate


def dissection() -> None:
    """A solve would have to be large to choose this order, so it is asked for directly."""
    with Team(2) as team:
        cube = Csr.from_scipy(qneig.gallery.laplacian((22, 21, 20)))
        graph = node_graph(team, [cube], same_pattern(team, cube))
        order = Dissection(graph).order(team)
    assert sorted(order) == list(range(graph.size))
    assert Tree.of(graph, order).flops < Tree.of(graph, minimum_degree(graph)).flops


def multigrid() -> None:
    compare(qneig.newton_grassmann(A, K, precond="amg"), A)


def nearest() -> None:
    sigma = 0.3 * A.diagonal()[0]
    compare(qneig.newton_grassmann(A, K, sigma=sigma), A, sigma=sigma)


def hermitian() -> None:
    phases = sp.diags_array(np.exp(0.1j * np.arange(A.shape[0])))
    compare(qneig.newton_grassmann(phases @ A @ phases.conj(), K, precond="jacobi"), A)


def checkpoint() -> None:
    """A run is stopped, and a new process finishes it, but not while another has the checkpoint."""
    options = f"-k {K} --precond ic --method newton --checkpoint run.h5"
    command(f"leftmost a.mtx {options} --max-outer 1", status=3)
    with sole_use("run.h5"):
        assert b"in use by another run" in process("resume run.h5").stderr
    resumed = process("resume run.h5 -o result.h5")
    assert resumed.returncode == 0 and b"Resuming" in resumed.stderr, resumed.stderr
    compare(qneig.load_result("result.h5"), A)
    command(f"leftmost a.mtx {options} -k {K + 1} --x0 run.h5")
    compare(qneig.load_result("run.h5"), A, k=K + 1)
    assert sorted(os.listdir()) == ["a.mtx", "result.h5", "run.h5"], os.listdir()


def files() -> None:
    """A result replaces the one that its run began from, and redirected help has no escapes."""
    for name in ("m.h5", "m.npz", "m.mat", "m.mtx"):
        command(f"leftmost a.mtx -o {name}")
        command(f"leftmost a.mtx -k {K} --x0 {name} -o {name}")
        compare(qneig.load_result(name), A)
    text = process("leftmost --help").stdout
    assert b"--mass" in text and b"\\u" not in text


CHECKS = {
    check.__name__: check
    for check in (small, files, newton, checkpoint, cholesky, dissection, nearest, multigrid, hermitian)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=f"any of {', '.join(CHECKS)}; by default all")
    parser.add_argument("--fallback", action="store_true", help="leave the compiling to Numba, in an empty cache")
    parser.add_argument("--python", help="the command that starts this interpreter, if it needs an emulator")
    options = parser.parse_args()
    if unknown := set(options.checks) - set(CHECKS):
        parser.error(f"there is no check called {unknown.pop()}")
    if options.python:
        python[:] = shlex.split(options.python)
    warnings.simplefilter("error", RuntimeWarning)  # A compiler that fails, or a save that does, only warns.
    print(f"{sys.platform} {platform.machine()}, Python {platform.python_version()}, qneig {qneig.__version__}")
    print(", ".join(f"{module.__name__} {module.__version__}" for module in (np, scipy, numba)), flush=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, os.getcwd())
        if options.fallback:
            compiler.can_translate = False
            os.environ["NUMBA_CACHE_DIR"] = os.path.join(scratch, "cache")
        for name in options.checks or CHECKS:
            os.chdir(tempfile.mkdtemp(dir=scratch))
            scipy.io.mmwrite("a.mtx", A, symmetry="symmetric")
            CHECKS[name]()
            print(f"passed: {name}", flush=True)
        if options.fallback:
            assert list(Path(scratch).rglob("*.nbi")), "Numba compiled nothing itself"


if __name__ == "__main__":
    main()
