"""Ways to run the qneig command."""

import contextlib
import io
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from qneig.cli import main

DATA = Path(__file__).resolve().parent.parent / "data"
DARCY = DATA / "darcy.mtx"
COMMAND = [sys.executable, "-m", "qneig"]


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def message(self):
        """Standard error, with its wrapping undone."""
        return " ".join(self.err.split())

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def run(*arguments):
    """Run in this process. An exception that would have been a traceback fails the test."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as ending:
        main([str(argument) for argument in arguments], prog_name="qneig")
    return Run(ending.value.code, out.getvalue(), err.getvalue())
