"""Runs CalculiX on a model."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

# Where CalculiX is required, its absence is left to fail the tests.
needs_calculix = pytest.mark.skipif(
    not (shutil.which("ccx") or os.environ.get("QNEIG_REQUIRE_CALCULIX")), reason="needs ccx, from calculix-ccx"
)


def ccx(folder, name, deck):
    (folder / f"{name}.inp").write_text(deck)
    subprocess.run(["ccx", name], cwd=folder, check=True, capture_output=True)


def own_tables(folder, deck):
    """What CalculiX prints when it solves the model itself: the lines of numbers, by the heading above them."""
    ccx(folder, "own", deck.replace(", SOLVER=MATRIXSTORAGE", ""))
    _, *parts = re.split(r"^ +((?:[A-Z] +)+[A-Z]) *$", (folder / "own.dat").read_text(), flags=re.MULTILINE)
    lines = (re.findall(r"^[ \d]+ -?0\.\d+E.*", part, re.MULTILINE) for part in parts[1::2])
    return {title.replace(" ", ""): np.loadtxt(rows, ndmin=2) for title, rows in zip(parts[::2], lines) if rows}
