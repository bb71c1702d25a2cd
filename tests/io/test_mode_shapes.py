"""What ParaView finds in a .vtu file, and how the file is written."""

import builtins
import io

import numpy as np
import pytest

import qneig
from qneig.io.exports import ModeShapes
from qneig.io.meshes.mesh import Mesh

meshio = pytest.importorskip("meshio")


def write(path, points, cells):
    result = qneig.newton_grassmann(np.diag(np.arange(len(points)) + 1.0))
    ModeShapes.of_scalars(Mesh(points, None, cells)).write(path, result, hz=False)


def test_wedges_of_either_order_point_from_their_first_triangle_to_their_second(tmp_path, monkeypatch):
    points = np.array([[x, y, z] for z in (0.0, 1.0) for x, y in [(0, 0), (1, 0), (0, 1)]])
    write(tmp_path / "m.vtu", points, [("wedge", np.array([[0, 1, 2, 3, 4, 5], [0, 2, 1, 3, 5, 4]]))])
    monkeypatch.setattr(meshio._vtk_common, "vtk_to_meshio_order", lambda *_, **__: None)  # The file's own order.
    assert meshio.read(tmp_path / "m.vtu").cells_dict["wedge"].tolist() == [[0, 1, 2, 3, 4, 5]] * 2


def test_the_locked_file_is_opened_only_once(tmp_path, monkeypatch):
    """An SMB share refuses a second descriptor on it."""
    opened, plain_open = [], open
    for module in (builtins, io):
        monkeypatch.setattr(module, "open", lambda file, *a, **k: opened.append(str(file)) or plain_open(file, *a, **k))
    write(tmp_path / "m.vtu", np.eye(3), [])
    assert len([name for name in opened if name.startswith(str(tmp_path))]) == 1
    assert meshio.read(tmp_path / "m.vtu").points.tolist() == np.eye(3).tolist()
