"""Result files of format version 1 open in every later release.

qneig 0.1.0 wrote those in fixtures/, and they stay as they are. No field below has its default value, so one that is
renamed or no longer read fails the test.
"""

from pathlib import Path

import numpy as np
import pytest
from command_line import run
from made_up_results import assert_same_result

from qneig.io.result_files import SavedResult, read_result_file
from qneig.results import Certificate, EigenResult, NewtonResult, NewtonStep, Stats, Step

FIXTURES = Path(__file__).parent / "fixtures"

_STATS = Stats(
    outer=1, inner=2, matvecs=3, seconds=0.5, setup_seconds=0.25, method="jd", precond="ic", update="bfgs",
    reason="θ is small", events=("P0 was rebuilt",), reductions=4, threads=5, ranks=6,
)  # fmt: skip
_STEP = Step(
    outer=1, phase="jd", eigenvalues=(-0.1, 3.0), residuals=(1e-9, np.inf), targets=(1e-8, 3e-8), locked=1, inner=2,
    exit="limit", matvecs=3, seconds=0.5, event="P0 was rebuilt",
)  # fmt: skip
_NEWTON_STEP = NewtonStep(
    outer=1, residual=0.1, target=1e-10, forcing=0.01, length=0.5, inner=2, exit="limit", matvecs=3, evaluations=4,
    seconds=0.5, event="P0 was rebuilt",
)  # fmt: skip
_EIGEN = EigenResult(
    eigenvalues=np.array([-0.1, 3.0]),
    eigenvectors=np.array([[0.6, 0.8j], [0.8, -0.6j], [0.0, 1e-300]]),
    residuals=np.array([1e-9, 2e-9]),
    converged=True,
    certificate=Certificate(method="inertia", proof=True, shift=3.5, count=2, statement="Two lie below 3.5."),
    history=(_STEP,),
    stats=_STATS,
    notes=("A note.",),
)
_NEWTON = NewtonResult(x=np.array([1 / 3, -2.0]), residual=0.1, converged=False, history=(_NEWTON_STEP,), stats=_STATS)
VERSION_1 = {
    "eigen": SavedResult(_EIGEN, "K.mtx with mass M.mtx", ("1.1", "1.2", "nœud")),
    "newton": SavedResult(_NEWTON, "bratu"),
}


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".mat", ".mtx"])
@pytest.mark.parametrize("kind", VERSION_1)
def test_a_version_1_file_opens_whole(kind, suffix):
    path, expected = FIXTURES / f"{kind}_v1{suffix}", VERSION_1[kind]
    saved = read_result_file(path)
    assert_same_result(expected.result, saved.result)
    assert (saved.problem, saved.labels) == (expected.problem, expected.labels)
    assert run("info", path).out.startswith(expected.problem)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("eigen", "eigenvalues residuals certificate notes frequencies_hz largest_at"),
        ("newton", "residual min max"),
    ],
)
def test_the_json_keeps_its_keys(kind, keys):
    shown = run("info", FIXTURES / f"{kind}_v1.h5", "--hz", "--json").json
    assert shown.keys() >= {"problem", "rows", "converged", "history", "stats", *keys.split()}
