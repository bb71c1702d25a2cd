"""The two-loop form of L-BFGS, which the paper's experiments and the tests compare with the compact form."""

from qneig.linalg import blocks
from qneig.precond.base import Array
from qneig.precond.updates import LEAST_CURVATURE, Update


class TwoLoopBFGS(Update):
    """Algorithm 1, the reference for the compact form: the same P, at two global sums for each pair."""

    name = "bfgs"
    vectors_per_pair = 2

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        team, G, alphas = self.team, G.copy(), []
        pairs = [(self.W[2 * slot, None], self.W[2 * slot + 1, None]) for slot in self.slots]
        for s, y in reversed(pairs):
            alphas.append(blocks.grams(team, s, G)[0])
            blocks.combine(team, y, -alphas[-1], G)
        self.apply_initial(G, Z, active)
        for s, y in pairs:
            blocks.combine(team, s, alphas.pop() - blocks.grams(team, y, Z)[0], Z)

    def learn(self, s: Array, y: Array, z: Array | None = None) -> bool:
        (ss,), (sy,) = blocks.grams(self.team, s[None], s, y)[:, 0]
        if not (self.memory and sy > LEAST_CURVATURE * ss**0.5 * blocks.dot(self.team, y, y) ** 0.5):
            return False
        self._store([s, y], sy**-0.5, [])
        return True

    def refresh(self) -> None:
        """There is no small matrix."""
