import queue

import pytest

from qneig.cli import console, progress
from qneig.cli.solving import describe_step
from qneig.linalg.jit import notice
from qneig.results import Step


def test_a_step_is_told_by_its_first_open_pair():
    step = Step(7, "jd", (1.0, 2.5, 3.0), (1e-9, 4e-3, 1.0), (1e-8, 2e-8, 3e-8), 1, 9, "", 50, 0.1)
    assert describe_step(step) == "jd step 7, 1/3 done: θ 2.500000e+00, residual 4.0e-03 -> 2e-08"


def test_a_log_gets_plain_lines(monkeypatch):
    written = queue.Queue()
    monkeypatch.setattr(progress, "LOG_INTERVALS", (0.001,))
    monkeypatch.setattr(console, "is_terminal", lambda: False)
    monkeypatch.setattr(console, "_write", lambda stream, text: written.put(text))
    with progress.Progress().showing("reading"):
        line = written.get(timeout=60)
    assert line.startswith("[") and line.endswith("] reading\n") and line[:-1].isprintable()


@pytest.mark.parametrize(("quiet", "announcements"), [(False, 1), (True, 0)])
def test_compiling_is_announced_once(capsys, quiet, announcements):
    with progress.Progress(quiet).solving():
        for _ in range(2):
            with notice.compiling():
                pass
    assert capsys.readouterr().err.count("Compiling") == announcements
