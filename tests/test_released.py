"""Programs and checkpoints of each release keep working. Result files are covered in io/test_result_format.py.

Each folder in fixtures/releases was written by that release, with ``python tests/test_released.py COMMIT``.
"""

import dataclasses
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from checkpoints import Counted, assert_right, grid, stopped
from command_line import run
from numpy import arange, exp

import qneig
from qneig import results
from qneig.checkpoint.files import read_header
from qneig.cli.checkpoints import REPEATED
from qneig.cli.commands import commands

RELEASES = Path(__file__).parent / "fixtures" / "releases"
A, VALUES = grid(13, 9)
PHASES = sp.diags_array(exp(1j * arange(len(VALUES))))

# Runs that were stopped after two steps: the matrix, the options, and what the mass matrix does to the eigenvalues.
RUNS = {
    "auto": (A, {}, 1),
    "ic-mass": (A, {"precond": "ic", "memory": 2, "M": 2 * sp.eye_array(len(VALUES), format="csr")}, 0.5),
    "newton-sr1": (A, {"precond": "jacobi", "method": "newton", "update": "sr1", "memory": 2}, 1),
    "cholesky": (A, {"precond": "cholesky", "method": "jd"}, 1),
    "complex": (sp.csr_array(PHASES @ A @ PHASES.conj()), {"precond": "ic", "memory": 2}, 1),
    "matrix-free": (sla.aslinearoperator(A), {"memory": 2}, 1),
}


def keys(value, prefix):
    if isinstance(value, list):
        return keys(value[0], prefix) if value else set()
    items = value.items() if isinstance(value, dict) else []
    return {name for key, item in items for name in {prefix + key, *keys(item, f"{prefix}{key}.")}}


def offered(folder):
    """Every public parameter, field, flag, choice and JSON key, and every key of a checkpoint's state."""
    calls = {name: getattr(qneig, name) for name in qneig.__all__}
    calls |= {f"gallery.{name}": getattr(qneig.gallery, name) for name in qneig.gallery.__all__}
    lines = set(calls)
    for name, call in calls.items():
        if callable(call) and not dataclasses.is_dataclass(call):
            for place, parameter in enumerate(inspect.signature(call).parameters.values()):
                where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
                lines.add(f"{name}({parameter.name}) {where} = {parameter.default!r}")
    for name, record in inspect.getmembers(results, dataclasses.is_dataclass):
        lines |= {f"{name}.{field.name}" for field in dataclasses.fields(record)}
    for name, command in commands.commands.items():
        for option in command.params:
            lines |= {f"qneig {name} {flag}" for flag in option.opts + option.secondary_opts}
            lines |= {f"qneig {name} {option.opts[0]} {word}" for word in getattr(option.type, "choices", ())}
    matrix, checkpoint = Path(folder, "A.npz"), Path(folder, "run.h5")
    sp.save_npz(matrix, A)
    lines |= keys(json.loads(run("leftmost", matrix, "--certify", "--json", "--checkpoint", checkpoint).out), "eigen ")
    with h5py.File(checkpoint) as file:
        lines |= keys(json.loads(file["checkpoint/state"][()]), "checkpoint ")
    return lines | keys(json.loads(run("newton", "bratu", "--size", 8, "--json").out), "newton ")


@pytest.fixture(params=sorted(RELEASES.glob("*")), ids=lambda folder: folder.name)
def release(request):
    return request.param


def test_everything_is_still_offered(release, tmp_path):
    assert set((release / "offered.txt").read_text().splitlines()) - offered(tmp_path) == set()


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_resumes_with_its_history(release, name, tmp_path):
    (matrix, options, factor), path = RUNS[name], shutil.copy(release / f"{name}.h5", tmp_path)
    earlier = qneig.load_result(path).history
    result = qneig.newton_grassmann(matrix, 2, checkpoint=path, **options)
    assert len(earlier) == 3 and result.history[:3] == earlier
    assert_right(result, matrix if sp.issparse(matrix) else A, factor * VALUES, 2, options.get("M"))


@pytest.mark.parametrize("name", ["slices", "largest"])
def test_a_checkpoint_of_format_2_resumes(name, tmp_path):
    path = shutil.copy(RELEASES.parent / f"checkpoint_v2_{name}.h5", tmp_path)
    earlier = qneig.load_result(path)
    request = {"k": 2, "sigma": 7.9} if name == "slices" else {"k": 2, "which": "largest", "precond": "jacobi"}
    result = qneig.newton_grassmann(A, checkpoint=path, **request)
    assert not earlier.converged and result.history[: len(earlier.history)] == earlier.history
    assert result.eigenvalues == pytest.approx(VALUES[-2:])


@pytest.mark.parametrize("name", ["complex", "lanczos"])
def test_a_checkpoint_of_format_3_resumes(name, tmp_path):
    path = shutil.copy(RELEASES.parent / f"checkpoint_v3_{name}.h5", tmp_path)
    earlier, (matrix, options, _) = qneig.load_result(path), RUNS["complex"]
    given, options = (sla.aslinearoperator(matrix), {}) if name == "lanczos" else (matrix, options)
    result = qneig.newton_grassmann(given, 2, checkpoint=path, **options)
    assert not earlier.converged and result.history[: len(earlier.history)] == earlier.history
    assert_right(result, matrix, VALUES, 2)


def test_an_older_checkpoint_has_every_option_that_resuming_repeats():
    assert set(REPEATED) <= read_header(RELEASES.parent / "checkpoint_v1.h5").options.keys()


def test_a_checkpoint_of_format_4_resumes_with_its_products(tmp_path):
    path, operator = shutil.copy(RELEASES.parent / "checkpoint_v4_products.h5", tmp_path), Counted(A)
    earlier = qneig.load_result(path)
    result = qneig.newton_grassmann(operator, 2, diagonal=A.diagonal(), checkpoint=path)
    assert not earlier.converged and result.history[: len(earlier.history)] == earlier.history
    assert_right(result, A, VALUES, 2)
    assert operator.count < qneig.newton_grassmann(Counted(A), 2, diagonal=A.diagonal()).stats.matvecs - 15


def test_a_checkpoint_of_format_5_resumes_from_its_end_and_is_a_result_of_format_3(tmp_path):
    path, (matrix, values) = shutil.copy(RELEASES.parent / "checkpoint_v5_above.h5", tmp_path), grid(17, 13)
    earlier = qneig.load_result(path)
    assert (earlier.which, earlier.above, earlier.converged) == ("above", 0.2, False)
    result = qneig.newton_grassmann(matrix, 2, above=0.2, precond="jacobi", checkpoint=path)
    assert result.history[: len(earlier.history)] == earlier.history and result.stats.method == "jd"
    assert result.eigenvalues == pytest.approx(values[values > 0.2][:2])


if __name__ == "__main__":
    folder = RELEASES / sys.argv[1]
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        (folder / "offered.txt").write_text("\n".join(sorted(offered(scratch))) + "\n")
    for name, (matrix, options, _) in RUNS.items():
        slower = {"update": "bfgs"} if name == "matrix-free" else {}  # Its Lanczos start would finish in one step.
        stopped(matrix, 2, steps=2, checkpoint=folder / f"{name}.h5", **options | slower)
