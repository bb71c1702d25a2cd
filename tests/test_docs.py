"""The manual stays true: its Python runs, its links lead somewhere, and every public name is documented.

The ``python`` blocks of a page run in order in one namespace, in a folder that holds data/, a matrix file model.mat and
a result modes.h5. Pages under docs/ may take `qneig`, `np` and a matrix `A` as given. A block is left out if the line
before it is ``<!-- not run: the reason -->``.
"""

import dataclasses
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from command_line import run

import qneig
from qneig import results

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def snippets(page):
    """Each block that is to run, with its line numbers kept."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(3)) + block[3]
        for block in FENCE.finditer(text)
        if block[2] == "python" and not block[1]
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    titles = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch, small_start):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", "data")
    A = qneig.gallery.laplacian((40, 30))
    scipy.io.savemat("model.mat", {"K": A})
    assert run("leftmost", "model.mat", "-o", "modes.h5").status == 0
    namespace = {} if page.name == "README.md" else {"qneig": qneig, "np": np, "A": A}
    for snippet in snippets(page):
        exec(compile(snippet, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


PUBLIC = {
    **{name: getattr(qneig, name) for name in qneig.__all__},
    **{f"gallery.{name}": getattr(qneig.gallery, name) for name in qneig.gallery.__all__},
    **{name: getattr(results, name) for name in ("Step", "NewtonStep", "Stats", "Certificate")},
}


def listed(docstring, section):
    """The names in a section of a NumPy-style docstring."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.MULTILINE | re.DOTALL)
    entries = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", found[1], re.MULTILINE) if found else []
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_a_public_name_has_a_numpy_style_docstring(name):
    value = PUBLIC[name]
    docstring = inspect.cleandoc(value.__doc__ or "")
    assert docstring.split("\n\n")[0].endswith("."), "it needs a summary"
    if dataclasses.is_dataclass(value):
        assert listed(docstring, "Attributes") == {field.name for field in dataclasses.fields(value)}
    elif inspect.isclass(value) and issubclass(value, Exception):
        assert listed(docstring, "Attributes")
    else:
        assert listed(docstring, "Parameters") == set(inspect.signature(value).parameters)
        assert inspect.isclass(value) or "\nReturns\n-------\n" in docstring


def test_the_python_reference_names_everything_that_is_public():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    fields = [field.name for kind in ("EigenResult", "Stats", "Step") for field in dataclasses.fields(PUBLIC[kind])]
    names = [*PUBLIC, *inspect.signature(qneig.newton_grassmann).parameters, *fields]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name.rpartition('.')[2]}\b", page)] == []
