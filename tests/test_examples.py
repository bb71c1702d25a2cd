"""The scripts in scripts/examples/ check their own answers. Here they run, and must print what is on record."""

import re
import runpy
import sys

import pytest
from calculix import needs_calculix
from frameworks import framework
from manual import ROOT, Block, blocks

PAGE = ROOT / "docs/examples.md"
OUTPUTS = dict(Block("console", (ROOT / "tests/fixtures/examples.txt").read_text(encoding="utf-8"), 0).commands)

EXAMPLES = [
    ("modes", "skfem"),
    pytest.param("bracket", "meshio", marks=needs_calculix),
    ("clustering", "sklearn"),
    ("partition", "networkx"),
    ("spin_chain", "scipy"),
    ("cavity", "skfem"),
    ("near_energy", "scipy"),
    ("schrodinger", "scipy"),
    ("configuration_interaction", "scipy"),
    ("hessian", "torch"),
    ("bands", "scipy"),
    ("design", "scipy"),
    ("topology", "torch"),
    ("craig_bampton", "skfem"),
    ("response", "scipy"),
]


@pytest.mark.parametrize(("name", "needs"), EXAMPLES)
def test_an_example_passes_its_check_and_draws_its_picture(name, needs, tmp_path, monkeypatch, capsys):
    framework(needs)
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("agg")
    picture = tmp_path / "picture.png"
    monkeypatch.setattr(sys, "argv", [name, str(picture)])
    namespace = runpy.run_path(str(ROOT / f"scripts/examples/{name}.py"))
    namespace["plt"].close("all")

    assert picture.read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr().out == OUTPUTS[f"python scripts/examples/{name}.py"]


def test_the_manual_lists_every_example_and_shows_true_output():
    scripts = {path.name for path in (ROOT / "scripts/examples").glob("*.py")}
    assert set(re.findall(r"^\| \[(\w+\.py)\]", PAGE.read_text(encoding="utf-8"), re.MULTILINE)) == scripts
    assert len(EXAMPLES) == len(scripts)
    for block in blocks(PAGE):
        assert dict(block.commands).items() <= OUTPUTS.items()
