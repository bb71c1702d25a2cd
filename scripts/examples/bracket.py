"""The modes of data/bracket.inp: exported by CalculiX, solved by the qneig command, and drawn from its .vtu file.

Usage: python scripts/examples/bracket.py [PICTURE]      It needs CalculiX's program ccx.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import meshio
import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

# The faces of a 20-node brick, each as the eight nodes around it.
FACES = [
    [0, 8, 1, 9, 2, 10, 3, 11],
    [4, 12, 5, 13, 6, 14, 7, 15],
    [0, 8, 1, 17, 5, 12, 4, 16],
    [1, 9, 2, 18, 6, 13, 5, 17],
    [2, 10, 3, 19, 7, 14, 6, 18],
    [3, 11, 0, 16, 4, 15, 7, 19],
]
SOLVE = "leftmost job.sti --mass job.mas -k 4 --hz --mesh job.inp -o modes.vtu -q"

deck = (Path(__file__).resolve().parents[2] / "data/bracket.inp").read_text()
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "job.inp").write_text(deck)
    Path(folder, "own.inp").write_text(deck.replace(", SOLVER=MATRIXSTORAGE", ""))  # CalculiX solves this one itself.
    for command in (["ccx", "job"], ["ccx", "own"], [sys.executable, "-m", "qneig", *SOLVE.split()]):
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    grid, listing = meshio.read(Path(folder, "modes.vtu")), Path(folder, "own.dat").read_text()

modes = {name: shape for name, shape in grid.point_data.items() if name.startswith("mode")}
for name, line in zip(modes, re.findall(r"(?m)^ +\d +0\..*", listing)):
    expected = float(line.split()[3])
    print(f"{name:20}   CalculiX {expected:.6g} Hz")
    assert name.endswith(f"({expected:.6g} Hz)")

faces = grid.cells_dict["hexahedron20"][:, FACES].reshape(-1, 8)
_, first, copies = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
surface = faces[first[copies == 1]]
figure, panels = plt.subplots(1, 4, figsize=(8, 2.7), subplot_kw={"projection": "3d"}, layout="constrained")
for panel, (name, shape) in zip(panels, modes.items()):
    size = np.linalg.norm(shape, axis=1)
    colours = plt.cm.viridis(size[surface].mean(axis=1) / size.max())
    moved = grid.points + 16 * shape / size.max()
    panel.add_collection(Poly3DCollection(moved[surface], facecolor=colours, edgecolor="0.15", linewidth=0.3))
    panel.set(xlim=(-10, 70), ylim=(-25, 55), zlim=(0, 90))
    panel.set_title(name, fontsize=10)
    panel.set_box_aspect((8, 8, 9), zoom=1.35)
    panel.set_axis_off()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bracket.png", dpi=100)
