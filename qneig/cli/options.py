"""Options that several commands share. One that is not given is not passed on, so each default has one home."""

import math
import re
from collections.abc import Collection
from typing import Any

import click

from qneig.precond.table import INCOMPLETE, names

_LAPLACIANS: dict[str, bool | str] = {
    "combinatorial": True,
    "normalized": "normalized",
    "normalised": "normalized",
    "random-walk": "random-walk",
}


class Number(click.ParamType):
    """A finite number above zero, or one of a few words."""

    name = "number"

    def __init__(self, *words: str, zero: bool = False) -> None:
        self.words, self.zero = words, zero

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float | str:
        if value in self.words:
            return str(value)
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not (0 < number < math.inf or (self.zero and number == 0)):
            wanted = ["a number from 0 up" if self.zero else "a positive number", *map(repr, self.words)]
            self.fail(f"{value!r} is not {' or '.join(wanted)}.", param, ctx)
        return number


class Count(click.ParamType):
    """A whole number from `least` up."""

    name = "n"

    def __init__(self, least: int) -> None:
        self.least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = click.INT.convert(value, param, ctx)
        if number < self.least:
            self.fail(f"it must be at least {self.least}, not {number}.", param, ctx)
        return number


def _size(value: str) -> float:
    """A number of bytes. Its units are powers of 1024, as those of Slurm are."""
    match = re.fullmatch(r"(\d+\.?\d*(?:E\+?\d+)?) ?(?:([KMGT])I?)?B?", value.upper())
    if not (match and float(match[1])):
        raise click.BadParameter(f"{value!r} is not a size such as 500M or 8G.")
    return float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")


def _laplacian(value: Any) -> bool | str:
    """The word after --laplacian, as the value of the keyword `laplacian`."""
    if not isinstance(value, bool) and value not in _LAPLACIANS:
        raise click.BadParameter(f"{value!r} is not 'combinatorial', 'normalized' or 'random-walk'.")
    return _LAPLACIANS.get(value, value)


class _KindChoice(click.Choice):
    """The names that the table of preconditioners has when the command runs."""

    def __init__(self, mpi: bool) -> None:
        self.mpi, self.case_sensitive = mpi, True

    @property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("auto", *names(self.mpi))


class Sectioned(click.Command):
    """A command whose help lists the everyday options first, and those named in `sections` under their headings."""

    def __init__(self, *args: Any, sections: dict[str, Collection[str]] | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.sections = sections or {}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Give a bare --laplacian its form. Click's own optional values would take the file in `--laplacian FILE`."""
        words = list(args)
        for at, (word, following) in enumerate(zip(args, [*args[1:], ""])):
            if word == "--laplacian" and following not in _LAPLACIANS and "--" not in args[:at]:
                words[at] = "--laplacian=combinatorial"
        return super().parse_args(ctx, words)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Options", *self.sections)}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                heading = next((title for title, names in self.sections.items() if param.name in names), "Options")
                records[heading].append(record)
        for heading, rows in records.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=20)


def option(usage: str, help: str, type: Any = None, **settings: Any) -> click.Option:
    """`usage` is as in the help: the flags, and then any word that stands for the value."""
    flags = usage.split()
    metavar = None if flags[-1].startswith("-") else flags.pop()
    return click.Option(flags, help=help, type=type, metavar=metavar, **settings)


def flag(flags: str, help: str) -> click.Option:
    return click.Option(flags.split(), help=help, is_flag=True)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The solver's keywords for the options that the user set."""
    keywords = {name: value for name, value in options.items() if value is not None}
    if keywords.get("drop_tol") == "none":
        keywords["drop_tol"] = None
    return keywords


READING = [
    option("--mass FILE", "The mass matrix M of A u = λ M u."),
    option("--var NAME", "Which matrix to read, if FILE holds several."),
    option("--mass-var NAME", "Which matrix is M, in the --mass file or else in FILE."),
    option(
        "--laplacian [FORM]",
        "Take FILE as a graph, and use its Laplacian: D - W, or the FORM 'normalized' or 'random-walk'.",
        _laplacian,
        default=False,
    ),
    option("--weights COLUMN", "An edge list's weights: a column's title or number, or 'none'."),
    flag("--drop-decoupled", "Leave out the rows that have nothing off the diagonal."),
    option("--layout", "What the rows of a text table are.", click.Choice(["triplets", "edges", "dense", "abaqus"])),
    option("--index-base 0|1", "The index of the first row.", click.IntRange(0, 1)),
    option("--mirror/--no-mirror", "Fill in a symmetric matrix from one triangle, or do not.", default=None),
    option("--skip-lines N", "The number of lines above a text table.", click.IntRange(0)),
    option("--decimal", "The decimal mark; the other groups thousands.", click.Choice(["point", "comma"])),
    flag("--sum-edges", "Add the weights of an edge that is listed several times."),
]

# The keywords of inputs.load_problem, and those of them that only say how to read one matrix.
READING_NAMES = tuple(str(each.name) for each in READING)
FORMAT_NAMES = ("var", "layout", "index_base", "mirror", "skip_lines", "decimal")

JSON = flag("--json as_json", "Print one JSON object in place of the table.")
QUIET = flag("-q --quiet", "Show no progress.")
HZ = flag("--hz", "Also show each eigenvalue as a frequency, sqrt(λ)/2π.")
ATOL = option("--atol", "A residual that is small enough in any case.  [default: 0]", Number(zero=True))

OUTPUTS = [
    option(
        "-o --output FILE", "Save the result: .h5, .npz, .mat or .mtx. Or the vectors alone: .csv, or with --mesh .vtu."
    ),
    option("--plot FILE", "Draw the convergence: .png, .pdf or .svg."),
    JSON,
    QUIET,
]

LIMITS = [
    option("--max-time SECONDS", "Stop solving after this long.", Number(zero=True)),
    option("--max-outer", "Stop after this many outer steps.", Count(0)),
    option("--max-memory SIZE", "The most memory that the solve may add, such as 8G.", _size),
    option("--threads", "Threads to use.  [default: the available cores]", Count(1)),
]

# The options that go under "Steering the solver" in the help of each command that has them.
STEERING = ("x0", "max_inner", "max_outer", "precond", "drop_tol", "update", "memory", "scale")


def reading_options(*wanted: str) -> list[click.Option]:
    return [READING[READING_NAMES.index(name)] for name in wanted]


def preconditioner_options(memory: int, mpi: bool = False) -> list[click.Option]:
    """`memory` is the command's default, and `mpi` whether it has ``--mpi``."""
    only_mpi = "".join(f"; {name} needs --mpi" for name in names(mpi) if name not in names())
    drop_tol = f"The drop tolerance of --precond {INCOMPLETE}, which it implies; 'none' is IC(0)."
    update = "The quasi-Newton update that improves it at each step."
    scale = "Scales the preconditioner's Cholesky factor so that --update sr1 stays positive definite"
    return [
        option("--precond", f"The preconditioner to start from{only_mpi}.  [default: auto]", _KindChoice(mpi)),
        option("--drop-tol", f"{drop_tol}  [default: auto]", Number("auto", "none", zero=True)),
        option("--update", f"{update}  [default: auto]", click.Choice(["auto", "bfgs", "sr1", "none"])),
        option("--memory", f"How many past steps the update keeps.  [default: {memory}]", Count(0)),
        option("--scale", f"{scale}; 1 turns that off.  [default: auto]", Number("auto")),
    ]
