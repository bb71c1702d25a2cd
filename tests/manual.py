"""The code blocks of the manual, and the folder that they run in."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

# Its blocks run in tests/distributed/test_manual.py.
MPI_PAGE = ROOT / "docs/mpi.md"


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    line: int

    @property
    def commands(self):
        """Each command of a block of `sh` or `console`, with the output that is shown for it."""
        if self.language == "sh":
            return [(line, "") for line in self.code.splitlines() if line]
        return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", self.code, re.MULTILINE)


def blocks(page):
    """A block of `text` is no code."""
    text = page.read_text(encoding="utf-8")
    return [
        Block(block[1], block[2], text.count("\n", 0, block.start(2)))
        for block in FENCE.finditer(text)
        if block[1] != "text"
    ]


def copy_samples(folder):
    shutil.copytree(ROOT / "data", folder / "data")
