"""Run the installed SciPy's own tests of `eigsh` with `qneig.eigsh` in its place, and count the calls that reach SciPy.

python scripts/scipy_tests.py
"""

import sys
from typing import Any

import pytest
import scipy.sparse.linalg as sla

import qneig

TESTS = "scipy.sparse.linalg._eigen.arpack.tests.test_arpack"


class Substitute:
    """A pytest plug-in. It keeps the tests that may call `eigsh`, and counts the calls of both versions."""

    def __init__(self) -> None:
        self.calls = self.delegated = 0
        self._scipys = sla.eigsh

    def _ours(self, *arguments: Any, **keywords: Any) -> Any:
        self.calls += 1
        return qneig.eigsh(*arguments, **keywords)

    def _theirs(self, *arguments: Any, **keywords: Any) -> Any:
        self.delegated += 1
        return self._scipys(*arguments, **keywords)

    def pytest_collection_modifyitems(self, items: list[pytest.Function]) -> None:
        items[:] = [item for item in items if "nonsymmetric" not in item.name]
        items[0].module.eigsh, sla.eigsh = self._ours, self._theirs


if __name__ == "__main__":
    plugin = Substitute()
    status = pytest.main(
        ["-q", "-p", "no:cacheprovider", "--import-mode=prepend", "--pyargs", TESTS, *sys.argv[1:]], [plugin]
    )
    print(f"qneig solved {plugin.calls - plugin.delegated} of {plugin.calls} calls itself")
    sys.exit(status or plugin.delegated > plugin.calls / 10)
