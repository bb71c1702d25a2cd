"""The virtual environment that scripts/run, scripts/test and .ci/run share.

Usage: python3 scripts/environment.py [EXTRA ...]     makes it ready, and prints its bin folder

A stamp inside it records what was installed. The stamp is removed before any change and written after it, so an
installation that was cut short is never trusted. This file uses only the standard library.
"""

from __future__ import annotations

import fcntl
import hashlib
import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import IO, NoReturn

ROOT = Path(__file__).resolve().parent.parent
HOME = ROOT / ".venv-scripts"
VENV = HOME / "env"
PYTHON = VENV / "bin" / "python"
STAMP = VENV / "installed.json"
OLDEST_PYTHON = (3, 10)


def launch(program: str, arguments: list[str], extras: list[str]) -> NoReturn:
    """Become `program` of the environment, so that signals and the exit status are its own."""
    path = prepare(extras) / program
    os.execv(path, [str(path), *arguments])


def prepare(extras: list[str]) -> Path:
    """Make sure that this checkout is installed with `extras`, and return the environment's bin folder."""
    try:
        if not _is_ready(extras):
            HOME.mkdir(exist_ok=True)
            with open(HOME / "lock", "w") as lock:
                _wait_for(lock)
                if not _is_ready(extras):
                    _install(extras, lock)
    except KeyboardInterrupt:
        print("\nSet-up was interrupted. The next run starts it again.", file=sys.stderr)
        sys.exit(130)
    except OSError as error:
        sys.exit(f"Cannot set up {HOME}: {error}\nInstall into an environment of your own: pip install {ROOT}")
    return PYTHON.parent


def _project() -> str:
    return hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()


def _installed() -> dict | None:
    """The stamp, unless the environment is unfinished, has been moved, or has lost its interpreter."""
    try:
        stamp = json.loads(STAMP.read_text())
    except (OSError, ValueError):
        return None
    return stamp if stamp["root"] == str(ROOT) and PYTHON.exists() else None


def _is_ready(extras: list[str]) -> bool:
    stamp = _installed()
    return stamp is not None and stamp["project"] == _project() and set(extras) <= set(stamp["extras"])


def _wait_for(lock: IO[str]) -> None:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        print("Waiting for another run to finish setting up ...", file=sys.stderr)
        fcntl.flock(lock, fcntl.LOCK_EX)


def _install(extras: list[str], lock: IO[str]) -> None:
    def run(advice: str, *command: str | Path) -> None:
        # The child holds the lock too, in case it outlives us. Standard input and output belong to the real command.
        if subprocess.call(command, stdin=subprocess.DEVNULL, stdout=sys.stderr, pass_fds=[lock.fileno()], cwd=HOME):
            sys.exit(f"Set-up failed. {advice}")

    stamp, project = _installed(), _project()
    if stamp is None and sys.version_info < OLDEST_PYTHON:
        sys.exit(f"qneig needs Python 3.10 or newer, and this is {sys.version.split()[0]}. Put a newer one on PATH.")
    print(f"{'Updating' if stamp else 'Setting up'} {HOME} (needed once; about a minute) ...", file=sys.stderr)
    STAMP.unlink(missing_ok=True)
    # Debian and Ubuntu ship ensurepip apart from Python. A pip outside the environment can stand in for it.
    borrow_pip = not importlib.util.find_spec("ensurepip") and importlib.util.find_spec("pip")
    if stamp is None:
        options = ["--clear", "--without-pip"] if borrow_pip else ["--clear"]
        run("On Debian or Ubuntu, install python3-venv.", sys.executable, "-m", "venv", *options, VENV)
    pip: list[str | Path] = [sys.executable, "-m", "pip", "--python", PYTHON] if borrow_pip else [PYTHON, "-m", "pip"]
    target = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    advice = "Mend what pip reports above (it needs the network), and run the command again."
    run(advice, *pip, "install", "--quiet", "--disable-pip-version-check", "--editable", target)
    kept = stamp["extras"] if stamp and stamp["project"] == project else []
    STAMP.write_text(json.dumps({"root": str(ROOT), "project": project, "extras": sorted({*kept, *extras})}))


if __name__ == "__main__":
    print(prepare(sys.argv[1:]))
