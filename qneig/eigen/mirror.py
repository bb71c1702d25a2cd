"""The largest eigenvalues and buckling loads, as the smallest eigenvalues θ of another pencil.

===========  ==============  ===========
Request      Pencil          λ
===========  ==============  ===========
largest      (−A, M)         −θ
buckling     (−G, K)         −1 / θ
===========  ==============  ===========

Each map is its own inverse. So `mirrored` turns the solver's result into the user's, and the user's back again.
A certificate is worded for the user's request from the first, and stays as it is.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qneig.linalg.scalars import Array
from qneig.results import EigenResult, Step

MIRRORED = ("largest", "buckling")

# In buckling, a θ below this share of a typical row in size stands for an infinite load.
INFINITE_LOAD = 1e-11


def _values(which: str, theta: Any) -> Array:
    if which == "largest":
        return 0.0 - np.asarray(theta)
    with np.errstate(divide="ignore", over="ignore"):
        return 0.0 - 1 / np.asarray(theta)


def _order(which: str, values: Array, both_signs: bool) -> Array | slice:
    """Loads ascend as their θ do, unless they have both signs. An estimate of a positive load stays in its place."""
    if which == "largest":
        return slice(None, None, -1)
    return np.argsort(values, kind="stable") if both_signs else slice(None)


def user_value(which: str, theta: float) -> float:
    return float(_values(which, [theta])[0]) if which in MIRRORED else theta


def _residuals(which: str, theta: Any, residuals: Any) -> Array:
    return np.asarray(residuals) / (1.0 if which == "largest" else np.maximum(np.abs(theta), 1e-150))


def mirrored_step(which: str, step: Step) -> Step:
    if which not in MIRRORED:
        return step
    order = _order(which, values := _values(which, step.eigenvalues), step.phase == "slice")
    residuals, targets = (
        tuple(_residuals(which, step.eigenvalues, each)[order].tolist()) for each in (step.residuals, step.targets)
    )
    return replace(step, eigenvalues=tuple(values[order].tolist()), residuals=residuals, targets=targets)


def mirrored(which: str, result: EigenResult) -> EigenResult:
    if which not in MIRRORED:
        return result
    theta, bounds = result.eigenvalues, result.error_bounds
    order = _order(which, values := _values(which, theta), result.sigma is not None or result.interval is not None)
    if which == "buckling" and bounds is not None:
        with np.errstate(all="ignore"):
            bounds = np.where(bounds < np.abs(theta), bounds / np.abs(theta) / (np.abs(theta) - bounds), np.inf)
    return replace(
        result,
        eigenvalues=values[order],
        eigenvectors=result.eigenvectors[:, order],
        residuals=_residuals(which, theta, result.residuals)[order],
        error_bounds=None if bounds is None else bounds[order],
        history=tuple(mirrored_step(which, step) for step in result.history),
        which=which,
    )
