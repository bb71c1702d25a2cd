"""The decisions of scripts/environment.py. Its subprocesses are recorded and not run, so no network is needed."""

import importlib.util
import shutil
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parent.parent / "scripts/environment.py"


class Checkout:
    def __init__(self, root, monkeypatch):
        self.root, self.pip_status = root, 0
        (root / "scripts").mkdir(parents=True)
        (root / "pyproject.toml").write_text("first")
        shutil.copy(SCRIPT, root / "scripts")
        monkeypatch.setattr("subprocess.call", self._call)

    def prepare(self, *extras):
        """The steps that it takes to make the environment ready."""
        spec = importlib.util.spec_from_file_location("environment", self.root / "scripts/environment.py")
        self.script, self.steps = importlib.util.module_from_spec(spec), []
        spec.loader.exec_module(self.script)
        self.script.prepare(list(extras))
        return self.steps

    def _call(self, command, **options):
        self.steps.append(command[2])
        if command[2] == "pip":
            return self.pip_status
        self.script.PYTHON.parent.mkdir(parents=True, exist_ok=True)
        self.script.PYTHON.touch()
        return 0


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    checkout = Checkout(tmp_path / "a", monkeypatch)
    assert checkout.prepare("plot") == ["venv", "pip"]
    return checkout


def test_only_a_new_extra_or_a_changed_project_installs_again(checkout):
    assert checkout.prepare("plot") == []
    assert checkout.prepare("test") == ["pip"]
    assert checkout.prepare("plot", "test") == []
    (checkout.root / "pyproject.toml").write_text("second")
    assert checkout.prepare("plot") == ["pip"]
    assert checkout.prepare("test") == ["pip"]


def test_an_unfinished_installation_is_not_trusted(checkout):
    checkout.pip_status = 1
    with pytest.raises(SystemExit, match="Set-up failed"):
        checkout.prepare("test")
    checkout.pip_status = 0
    assert checkout.prepare("plot") == ["venv", "pip"]


def test_a_moved_checkout_starts_afresh(checkout):
    checkout.root = checkout.root.rename(checkout.root.with_name("b"))
    assert checkout.prepare("plot") == ["venv", "pip"]
