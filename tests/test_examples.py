"""The scripts in scripts/examples/ check their own answers. Here they run, and must print what the manual shows."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from calculix import needs_calculix
from frameworks import framework

ROOT = Path(__file__).resolve().parent.parent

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
    page = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    shown = re.search(rf"\$ python scripts/examples/{name}\.py\n(.*?)```", page, re.DOTALL)[1]
    assert capsys.readouterr().out == shown


def test_the_manual_quotes_the_scripts_as_they_are():
    page = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    quotes = re.findall(r"<!-- not run: from (\S+) -->\n```python\n(.*?)```", page, re.DOTALL)
    assert len(quotes) == 14
    for script, lines in quotes:
        assert lines in (ROOT / script).read_text(encoding="utf-8")
