import contextlib
import dataclasses
import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from made_up_results import assert_same_result, made_up_result

import qneig
from qneig.io import result_files
from qneig.io.result_files import (
    SavedResult,
    check_result_path,
    from_plain,
    is_result_file,
    read_result_file,
    to_plain,
    write_result_file,
)
from qneig.results import EigenResult, Stats, Step


@pytest.fixture(params=[".h5", ".npz", ".mat", ".mtx"])
def path(request, tmp_path):
    return tmp_path / f"result{request.param}"


@pytest.mark.parametrize(("n", "k", "dtype"), [(7, 3, float), (7, 1, complex), (1, 1, float), (3, 3, complex)])
def test_everything_comes_back(path, n, k, dtype):
    result = made_up_result(n, k, dtype)
    labels = tuple(f"nœud {i}\n% x = 1 " for i in range(n))
    write_result_file(path, SavedResult(result, "a\nb\udcff.mtx", labels))
    saved = read_result_file(path.rename(path.with_suffix(".anything")))
    assert_same_result(result, saved.result)
    assert (saved.problem, saved.labels) == ("a\nb\udcff.mtx", labels)
    assert qneig.load_result(path.with_suffix(".anything")).labels == labels


def test_an_unconverged_result_with_awkward_numbers_comes_back(path):
    step = Step(0, "start", (np.inf, -np.inf), (5e-324,), (), 0, 0, "", 0, 0.0)
    vectors = np.asfortranarray([[complex(-0.0, -0.0), 1e308], [5e-324j, -np.nan]])
    changes = {"converged": False, "certificate": None, "history": (step,), "notes": (), "eigenvectors": vectors}
    result = made_up_result(2, 2, residuals=np.array([np.inf, -np.nan]), **changes)
    write_result_file(path, SavedResult(result))
    assert_same_result(result, qneig.load_result(path))


def test_other_programs_read_the_files(tmp_path):
    result = made_up_result()
    for suffix in ("h5", "npz", "mat", "mtx"):
        write_result_file(tmp_path / f"r.{suffix}", SavedResult(result))
    with h5py.File(tmp_path / "r.h5") as h5, np.load(tmp_path / "r.npz", allow_pickle=False) as npz:
        for file in (h5, npz):
            np.testing.assert_array_equal(file["eigenvectors"], result.eigenvectors)
            assert json.loads(file["stats"][()])["inner"] == 40
            assert (file["converged"][()], file["format_version"][()]) == (1, 1)
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "r.mat")["eigenvalues"][:, 0], result.eigenvalues)
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "r.mtx"), result.eigenvectors)


def test_a_cut_file_is_refused(path):
    write_result_file(path, SavedResult(made_up_result()))
    content = path.read_bytes()
    for length in range(0, len(content) - 8, len(content) // 25):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"damaged|not a qneig result"):
            qneig.load_result(path)


@pytest.mark.parametrize("part", ["vector", "text"])
def test_a_changed_byte_is_noticed(path, part):
    result = made_up_result()
    write_result_file(path, SavedResult(result))
    entry = result.eigenvectors[2, 1]
    old = b"decoupled" if part == "text" else repr(float(entry)).encode() if path.suffix == ".mtx" else entry.tobytes()
    content = bytearray(path.read_bytes())
    content[content.index(old) + 4] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        qneig.load_result(path)


def test_any_wrong_byte_is_harmless_or_refused(path):
    result, rng = made_up_result(), np.random.default_rng(0)
    write_result_file(path, SavedResult(result))
    content = path.read_bytes()
    structure = [place for place, byte in enumerate(content) if not 32 < byte < 127]
    for place in rng.choice(structure, 100):
        path.write_bytes(content[:place] + rng.bytes(1) + content[place + 1 :])
        with contextlib.suppress(ValueError):
            assert_same_result(result, qneig.load_result(path))


def test_a_newer_version_is_refused(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(result_files, "FORMAT_VERSION", 99)
        write_result_file(path, SavedResult(made_up_result(which="above", above=1.0)))
    with pytest.raises(ValueError, match="version 99, which needs a newer qneig"):
        qneig.load_result(path)


@dataclasses.dataclass(frozen=True, eq=False)
class LaterResult(EigenResult):
    weights: np.ndarray | None = None
    restarts: int = 0


def test_fields_can_be_added(path, monkeypatch):
    result = made_up_result()
    older = path.with_stem("older")
    write_result_file(older, SavedResult(result))
    with monkeypatch.context() as patch:
        patch.setitem(result_files.KINDS, "eigen", LaterResult)
        assert_same_result(LaterResult(**vars(result)), qneig.load_result(older))
        later = LaterResult(**vars(result), weights=np.ones(3), restarts=2)
        write_result_file(path, SavedResult(later))
        assert_same_result(later, qneig.load_result(path))
    assert_same_result(result, qneig.load_result(path))


def test_an_unknown_kind_is_refused(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(result_files, "KINDS", {"later": EigenResult})
        write_result_file(path, SavedResult(made_up_result()))
    with pytest.raises(ValueError, match="kind of result that needs a newer"):
        qneig.load_result(path)


def test_records_default_what_is_absent_skip_what_is_unknown_and_check_types():
    plain = to_plain(made_up_result().stats) | {"later": 1}
    del plain["events"]
    assert from_plain(Stats, plain) == dataclasses.replace(made_up_result().stats, events=())
    with pytest.raises(TypeError, match="str in place of int"):
        from_plain(Stats, plain | {"inner": "many"})


def test_foreign_files_are_refused(tmp_path):
    sp.save_npz(tmp_path / "a.npz", sp.eye_array(2, format="csr"))
    scipy.io.savemat(tmp_path / "a.mat", {"format": np.eye(2)})
    scipy.io.mmwrite(tmp_path / "a.mtx", np.eye(2))
    (tmp_path / "empty.h5").touch()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["eigenvalues"] = [1.0]
    for path in tmp_path.iterdir():
        assert not is_result_file(path)
        with pytest.raises(ValueError, match="not a qneig result"):
            qneig.load_result(path)


def test_hdf5_may_hold_more_but_may_not_point_elsewhere(tmp_path):
    result, path = made_up_result(), tmp_path / "r.h5"
    for name in (path, tmp_path / "other.h5"):
        write_result_file(name, SavedResult(result))
    with h5py.File(path, "r+") as file:
        file["mine/x"] = [1, 2]
    assert_same_result(result, qneig.load_result(path))
    with h5py.File(path, "r+") as file:
        del file["eigenvalues"]
        file["eigenvalues"] = h5py.ExternalLink(tmp_path / "other.h5", "eigenvalues")
    with pytest.raises(ValueError, match="not stored in the file itself"):
        qneig.load_result(path)


def test_unusable_outputs_are_found_beforehand(tmp_path):
    with pytest.raises(ValueError, match=r"\.h5, \.npz, \.mat or \.mtx"):
        check_result_path(tmp_path / "r.csv")
    with pytest.raises(ValueError, match=r"3\.0 GB: use \.h5"):
        check_result_path(tmp_path / "r.mat", 3 * 10**9)
