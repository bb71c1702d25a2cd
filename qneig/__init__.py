"""Eigenpairs of large sparse symmetric matrices.

Names are imported on first use, so that ``import qneig`` loads neither Numba nor SciPy.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "newton_grassmann": "qneig.api.eigenpairs",
    "buckling": "qneig.api.buckling",
    "Sweep": "qneig.api.sweep",
    "participation": "qneig.api.participation",
    "gradients": "qneig.api.gradients",
    "eigsh": "qneig.api.eigsh",
    "svds": "qneig.api.svds",
    "lobpcg": "qneig.api.lobpcg",
    "patch_scipy": "qneig.api.patch",
    "IncompleteCholesky": "qneig.api.preconditioners",
    "LBFGS": "qneig.api.preconditioners",
    "LSR1": "qneig.api.preconditioners",
    "inexact_newton": "qneig.api.nonlinear",
    "pcg": "qneig.api.linear",
    "factorize": "qneig.api.factorize",
    "read_matrix": "qneig.io.matrices",
    "read_model": "qneig.io.models",
    "fetch": "qneig.io.collection",
    "load_result": "qneig.io.result_files",
    "EigenResult": "qneig.results",
    "NewtonResult": "qneig.results",
    "LinearResult": "qneig.results",
    "ConvergenceError": "qneig.results",
}

__all__ = [*_HOMES, "gallery"]


def __getattr__(name: str) -> Any:
    if name == "gallery":
        return import_module("qneig.gallery")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'qneig' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
