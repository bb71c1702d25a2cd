"""The manual stays true: its code runs, its links lead somewhere, and every public name is documented.

The blocks of a page run in order, in a folder that holds data/ and the files that `folder` writes. Those of ``python``
share one namespace, which begins empty. A command has to end with the status 0, or with the one in its comment, and to
print what a ``console`` block shows for it.
"""

import dataclasses
import doctest
import inspect
import os
import re
import shlex
import subprocess

import numpy as np
import pytest
import scipy.io
from calculix import needs_calculix
from collection_site import CATALOGUE_PATH, archive_path, catalogue, site_fixture  # noqa: F401
from command_line import COMMAND, run
from frameworks import framework
from manual import FENCE, MPI_PAGE, PAGES, ROOT, blocks, copy_samples
from matrix_writers import bundle, dmig, matrix_market
from solids import block as elastic_block

import qneig
from qneig import results
from qneig.cli.commands import commands

# Commands that are not run here.
ELSEWHERE = (
    "python scripts/examples/modes.py",  # test_examples.py compares its output with the page's.
    "python scripts/reproduce_paper.py --quick",  # test_reproduce_paper.py runs it.
    "scripts/test",  # These very tests.
)

# The races take hours and need their peers, so of these commands it is checked only that their scripts exist.
BENCHMARK = re.compile(r"\bscripts/benchmark/")

COLLECTION = ("HB/bcsstk17", "HB/bcsstk13", "HB/bcsstm13", "HB/1138_bus")

_NUMBER = r"-?\d+\.\d+(?:e[+-]\d+)?"
# A residual has two digits. From there on a line of the table depends on rounding.
_FROM_THE_RESIDUAL = re.compile(r" \d\.\de[+-]\d+.*")


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    titles = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.fixture(scope="module")
def solid():
    return elastic_block(clamped=True)


@pytest.fixture
def folder(tmp_path, monkeypatch, site, solid):
    """The files that the pages name, and a local stand-in for the collection."""
    monkeypatch.chdir(tmp_path)
    copy_samples(tmp_path)
    scipy.io.savemat("model.mat", {"K": qneig.gallery.laplacian((40, 30))})
    assert run("leftmost", "model.mat", "-o", "modes.h5").status == 0
    solid.export(tmp_path)
    os.rename("K.mtx", "job_STIF2.mtx")
    os.rename("M.mtx", "job_MASS2.mtx")
    np.savetxt("nodes.csv", solid.table, delimiter=",")
    (tmp_path / "model.pch").write_text(dmig(solid.K.toarray()) + dmig(solid.M.toarray(), "MAAX"))
    site.files[CATALOGUE_PATH] = catalogue([(name, 1200, 1) for name in COLLECTION])
    for name in COLLECTION:
        matrix = matrix_market((solid.M if "stm" in name else solid.K).toarray())
        site.files[archive_path(name)] = bundle({"{0}/{0}.mtx".format(name[3:]): matrix})


def agree(shown, printed):
    """Whether two lines have the same words, and the same numbers up to their signs and rounding."""
    lines = [_FROM_THE_RESIDUAL.sub("", line) for line in (shown, printed)]
    words = [re.sub(_NUMBER, "#", line).split() for line in lines]
    numbers = [np.abs(np.array(re.findall(_NUMBER, line), float)) for line in lines]
    return words[0] == words[1] and np.allclose(*numbers, rtol=1e-6, atol=1e-12)


def check_command(line, shown):
    program, *arguments = words = shlex.split(line, comments=True)
    if " ".join(words) in ELSEWHERE or BENCHMARK.search(line):
        return
    if program not in ("qneig", "scripts/run"):
        subprocess.run(line, shell=True, check=True, capture_output=True)
        return
    done, status = run(*arguments), re.search(r"# exit status (\d+)", line)
    assert done.status == (int(status[1]) if status else 0), f"{line}\n{done.err}"
    printed = iter(done.out.splitlines())
    for wanted in shown.splitlines():
        assert wanted == "..." or any(agree(wanted, line) for line in printed), f"{wanted}\nis not in\n{done.out}"


def check_batch_script(script):
    definition = f'qneig() {{ {shlex.join(COMMAND)} "$@"; }}\n'
    environment = os.environ | {"SLURM_CPUS_PER_TASK": "1"}
    subprocess.run(["bash", "-c", definition + script], check=True, capture_output=True, env=environment)


def with_its_needs(page):
    uses_calculix = any(line.startswith("ccx") for block in blocks(page) for line, _ in block.commands)
    return pytest.param(page, id=page.name, marks=[needs_calculix] if uses_calculix else [])


@pytest.mark.parametrize("page", [with_its_needs(page) for page in PAGES if blocks(page) and page != MPI_PAGE])
def test_the_code_of_a_page_runs(page, folder):
    for name in re.findall(r"^import (torch|jax)$", page.read_text(encoding="utf-8"), re.MULTILINE):
        framework(name)
    namespace = {}
    for block in blocks(page):
        if block.language == "python":
            exec(compile("\n" * block.line + block.code, str(page), "exec"), namespace)
        elif block.language == "bash":
            check_batch_script(block.code)
        else:
            assert block.language in ("sh", "console"), f"line {block.line}: mark a block that is no code as text"
            for line, shown in block.commands:
                check_command(line, shown)


each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_no_code_escapes_being_run(page):
    assert not re.search("```|~~~", prose(page)), "a fence has to begin its line"
    assert all(block.commands for block in blocks(page) if block.language in ("sh", "console"))


@each_page
def test_the_source_files_that_a_page_names_exist(page):
    """A name may leave out the folders above it."""
    text = page.read_text(encoding="utf-8")
    files = re.findall(r"(?:\w+/)*\w+\.(?:pyi?|sh)\b|\b(?:scripts|tests)/\w+\b(?![/.])", text)
    folders = re.findall(r"(?<=[` ])(?!build/)([a-z][a-z_/]*)/(?=[`,\n])", text)
    tops = [ROOT / top for top in ("qneig", "scripts", "tests", "data")]
    paths = [path.as_posix() for top in tops for path in (top, *top.rglob("*"))]
    assert [name for name in files + folders if not any(path.endswith(f"/{name}") for path in paths)] == []


@each_page
def test_the_options_that_a_page_names_exist(page):
    options = [param for command in commands.commands.values() for param in command.params]
    known = {"--help", *(flag for option in options for flag in option.opts + option.secondary_opts)}
    for script in re.findall(r"\bscripts/[\w/]+\.py", page.read_text(encoding="utf-8")):
        known |= set(re.findall(r"--[\w-]+", (ROOT / script).read_text(encoding="utf-8")))
    assert set(re.findall(r"(?<=[` ])--[a-z][\w-]*", prose(page))) <= known


@each_page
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
    **{name: getattr(results, name) for name in ("Step", "NewtonStep", "Stats", "Certificate", "Participation")},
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


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_the_example_in_a_docstring_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_python_reference_names_everything_that_is_public():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    fields = [field.name for kind in ("EigenResult", "Stats", "Step") for field in dataclasses.fields(PUBLIC[kind])]
    names = [*PUBLIC, *inspect.signature(qneig.newton_grassmann).parameters, *fields]
    assert [name for name in names if not re.search(rf"`(\w*\.)?{name.rpartition('.')[2]}\b", page)] == []
