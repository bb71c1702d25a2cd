"""Run the installed SciPy's own tests with qneig's function in the place of SciPy's, and count the calls it solves.

python scripts/scipy_tests.py [eigsh] [svds] [lobpcg] [arguments for pytest]
"""

import logging
import sys
from typing import Any

import pytest

import qneig

# For each function: its tests, and the share of the valid calls that qneig has to solve itself.
SUITES = {
    "eigsh": ("scipy.sparse.linalg._eigen.arpack.tests.test_arpack", 0.9),
    "svds": ("scipy.sparse.linalg._eigen.tests.test_svds", 0.9),
    "lobpcg": ("scipy.sparse.linalg._eigen.lobpcg.tests.test_lobpcg", 0.9),
}

# These call only `eigs`, or a private function.
UNRELATED = "nonsymmetric_modes", "nonsymmetric_no", "nonsymmetric_starting", "b_orthonormalize"


class Substitute(logging.Handler):
    """A pytest plug-in for one function. It hears of each hand-over from qneig's log, as a user would."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.function, self.solved, self.handed_over, self._heard = name, 0, 0, False

    def emit(self, record: logging.LogRecord) -> None:
        self._heard = True

    def _call(self, *arguments: Any, **keywords: Any) -> Any:
        """A call that raises is not counted: SciPy's tests make many to see its errors."""
        self._heard = False
        found = getattr(qneig, self.function)(*arguments, **keywords)
        self.handed_over, self.solved = self.handed_over + self._heard, self.solved + (not self._heard)
        return found

    def pytest_collection_modifyitems(self, items: list[pytest.Function]) -> None:
        items[:] = [item for item in items if not any(word in item.name for word in UNRELATED)]
        for module in {item.module for item in items if item.module.__name__ == SUITES[self.function][0]}:
            setattr(module, self.function, self._call)


if __name__ == "__main__":
    plugins = [Substitute(name) for name in [word for word in sys.argv if word in SUITES] or SUITES]
    log = logging.getLogger("qneig")
    log.setLevel(logging.INFO)
    for plugin in plugins:
        log.addHandler(plugin)
    tests, others = (
        [SUITES[each.function][0] for each in plugins],
        [word for word in sys.argv[1:] if word not in SUITES],
    )
    status = pytest.main(
        ["-q", "-p", "no:cacheprovider", "--import-mode=prepend", "--pyargs", *tests, *others], [*plugins]
    )
    for plugin in plugins:
        calls = plugin.solved + plugin.handed_over
        share = plugin.solved / max(calls, 1)
        print(f"{plugin.function}: qneig solved {plugin.solved} of {calls} calls itself, or {share:.0%}")
        status = status or share < SUITES[plugin.function][1]
    sys.exit(int(status))
