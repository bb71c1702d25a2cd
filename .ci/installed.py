"""Runs every solving command of an installed qneig that has no extras, and checks each answer against LAPACK's.

Usage: python installed.py      in a folder outside the checkout that holds darcy.mtx and trade.csv
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

import qneig


def run(arguments: str, status: int = 0) -> str:
    print("qneig", arguments, flush=True)
    command = [str(Path(sys.executable).with_name("qneig")), *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def check(arguments: str, expected: np.ndarray) -> None:
    run(f"{arguments} -o result.h5")
    np.testing.assert_allclose(qneig.load_result("result.h5").eigenvalues, expected, rtol=1e-8, atol=1e-14)


assert qneig.__file__.startswith(sys.prefix), qneig.__file__
A = scipy.io.mmread("darcy.mtx")
values = np.linalg.eigvalsh(A.toarray())
sp.save_npz("twice.npz", 2 * sp.eye_array(len(values), format="csr"))

check("leftmost darcy.mtx -k 3", values[:3])
assert "the 3 smallest eigenvalues" in subprocess.check_output(
    [sys.executable, "-m", "qneig", "info", "result.h5"], text=True
)
check("rightmost darcy.mtx -k 2", values[-2:])
check("near darcy.mtx --target 0.01 -k 3", np.sort(values[np.argsort(np.abs(values - 0.01))[:3]]))
check("between darcy.mtx --low 0.005 --high 0.01", values[(values > 0.005) & (values < 0.01)])
check("buckling darcy.mtx twice.npz -k 3", values[:3] / 2)
run("leftmost darcy.mtx -k 3 --precond ic --checkpoint run.h5 --max-outer 2", status=3)
check("resume run.h5", values[:3])

run("newton bratu --size 30 -o bratu.h5")
assert np.linalg.norm(qneig.gallery.bratu((30, 30)).F(qneig.load_result("bratu.h5").x)) < 1e-8

weights = qneig.read_matrix("trade.csv", layout="edges").toarray()
check("leftmost trade.csv --laplacian random-walk -k 3", np.linalg.eigvalsh(laplacian(weights, normed=True))[:3])
run("leftmost trade.csv --laplacian normalized -o vectors.csv")
assert Path("vectors.csv").read_text().startswith('"name","vector_1"\n"Alder",')

assert '"mesh"' in run("leftmost darcy.mtx --mesh job.inp -o modes.vtu", status=2)
assert '"plot"' in run("leftmost darcy.mtx --plot run.png", status=2)
