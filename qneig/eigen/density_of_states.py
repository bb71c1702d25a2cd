"""About how many eigenvalues lie below a number, by stochastic Lanczos quadrature.

The Ritz values of a Lanczos run from a random vector, and the squares of the first entries of its Ritz vectors, are the
nodes and weights of a Gauss rule for the density of the eigenvalues. The diagonal of M stands in for M.
"""

from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from qneig.krylov.lanczos import coefficients
from qneig.linalg import blocks
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, fill_with_noise

# The runs, and the steps of each: for a stored matrix, and for an operator, whose products may be costly.
_RUNS = {True: (4, 100), False: (1, 60)}

# An end of the spectrum may be beyond its Ritz value by the residual of that, and by this share of the width.
_MARGIN = 0.01


class DensityOfStates:
    """`lowest` and `highest` are very likely bounds on the spectrum, if M is diagonal."""

    def __init__(self, pencil: Pencil) -> None:
        team, discs, (runs, steps) = pencil.team, pencil.mass_discs(), _RUNS[pencil.stored]
        mass = discs[0] if discs else np.ones(pencil.rows)
        self.inverse_mass = np.divide(1, mass, out=np.zeros(len(mass)), where=mass > 0)
        self._rules: list[tuple[Array, Array]] = []  # the nodes of each run, and the count of eigenvalues at each
        self._size, ends = pencil.size, []
        for run in range(runs):
            start = fill_with_noise(pencil.allocate(pencil.rows, 1), [team.rank, run]) * np.sqrt(mass)[:, None]
            entries = coefficients(
                team, pencil.A.apply, lambda G, Z: blocks.scale_rows(team, self.inverse_mass, G, Z), start
            )
            alphas, betas = np.array([*islice(entries, steps)] or [(0.0, 0.0)]).T
            nodes, Y = eigh_tridiagonal(alphas, betas[:-1], lapack_driver="stev")
            counts, margins = pencil.size * Y[0] ** 2, np.abs(betas[-1] * Y[-1]) + _MARGIN * (np.ptp(nodes) or 1.0)
            self._rules.append((nodes, np.cumsum(counts) - counts / 2))
            ends += [nodes[0] - margins[0], nodes[-1] + margins[-1]]
        self.lowest, self.highest = float(min(ends)), float(max(ends))

    def resolves(self, x: float) -> bool:
        """Next to an end the nodes do not, nor beside entries so large that they are all that the steps see."""
        return all(len(nodes) > 2 and nodes[1] < x < nodes[-2] for nodes, _ in self._rules)

    def below(self, x: float) -> float:
        """Where the nodes resolve nothing, no eigenvalue is counted between x and the nearer end."""
        if not self.resolves(x):
            return 0.0 if 2 * x < self.lowest + self.highest else self._size
        return float(np.mean([np.interp(x, *rule) for rule in self._rules]))

    def radius(self, centre: float, count: float) -> float:
        """The distance from the centre within which there are this many eigenvalues."""
        radii = (self.highest - self.lowest) * np.geomspace(1e-9, 1, 200)
        inside = [np.interp(centre + radii, *rule) - np.interp(centre - radii, *rule) for rule in self._rules]
        return float(radii[np.searchsorted(np.mean(inside, axis=0)[:-1], count)])
