"""What the set-up of a P0 finds out that still holds when only the values of the matrices change."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from qneig.factor.analysis import Symbolic
from qneig.linalg.sparse import Array, Csr


@dataclass(eq=False)
class Structure:
    """The kinds of P0 fill it in as they go, and take from it what is there already."""

    symbolic: Symbolic = field(default_factory=Symbolic)  # the order and the pattern of an exact factor
    positions: Array | None = None  # of the nodes of a solid, as recovered from its stiffness
    aggregates: list[tuple[Csr, Array | None]] | None = None  # of each level of multigrid, if they are to be kept

    def lightened(self) -> Structure:
        """Only what takes long to find, and no more memory than a few vectors."""
        return replace(self, symbolic=replace(self.symbolic, pattern=None), aggregates=None)
