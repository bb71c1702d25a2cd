"""Options that several commands share. One that is not given is not passed on, so each default has one home."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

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
        self.words = words
        self.zero = zero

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


class Size(click.ParamType):
    """A number of bytes. Its units are powers of 1024, as those of Slurm are."""

    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        match = re.fullmatch(r"(\d+\.?\d*(?:E\+?\d+)?) ?(?:([KMGT])I?)?B?", str(value).upper())
        if not (match and float(match[1])):
            self.fail(f"{value!r} is not a size such as 500M or 8G.", param, ctx)
        return float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")


class _LaplacianForm(click.ParamType):
    """The word after --laplacian, as the value of the keyword `laplacian`."""

    name = "form"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> bool | str:
        if not isinstance(value, bool) and value not in _LAPLACIANS:
            self.fail(f"{value!r} is not 'combinatorial', 'normalized' or 'random-walk'.", param, ctx)
        return _LAPLACIANS.get(value, value)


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


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """One decorator that adds several options, in this order in the help."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The solver's keywords for the options that the user set."""
    keywords = {name: value for name, value in options.items() if value is not None}
    if keywords.get("drop_tol") == "none":
        keywords["drop_tol"] = None
    return keywords


_READING: dict[str, dict[str, Any]] = {
    "--mass": {"metavar": "FILE", "help": "The mass matrix M of A u = λ M u."},
    "--var": {"metavar": "NAME", "help": "Which matrix to read, if FILE holds several."},
    "--mass-var": {"metavar": "NAME", "help": "Which matrix is M, in the --mass file or else in FILE."},
    "--laplacian": {
        "type": _LaplacianForm(),
        "default": False,
        "metavar": "[FORM]",
        "help": "Take FILE as a graph, and use its Laplacian: D - W, or the FORM 'normalized' or 'random-walk'.",
    },
    "--weights": {"metavar": "COLUMN", "help": "An edge list's weights: a column's title or number, or 'none'."},
    "--drop-decoupled": {"is_flag": True, "help": "Leave out the rows that have nothing off the diagonal."},
    "--layout": {
        "type": click.Choice(["triplets", "edges", "dense", "abaqus"]),
        "help": "What the rows of a text table are.",
    },
    "--index-base": {"type": click.IntRange(0, 1), "metavar": "0|1", "help": "The index of the first row."},
    "--mirror/--no-mirror": {"default": None, "help": "Fill in a symmetric matrix from one triangle, or do not."},
    "--skip-lines": {"type": click.IntRange(0), "metavar": "N", "help": "The number of lines above a text table."},
    "--decimal": {"type": click.Choice(["point", "comma"]), "help": "The decimal mark; the other groups thousands."},
    "--sum-edges": {"is_flag": True, "help": "Add the weights of an edge that is listed several times."},
}

_READING_OPTIONS = {
    flag.partition("/")[0][2:].replace("-", "_"): click.option(flag, **settings) for flag, settings in _READING.items()
}

# The keywords of inputs.load_problem, and those of them that only say how to read one matrix.
READING_NAMES = tuple(_READING_OPTIONS)
FORMAT_NAMES = ("var", "layout", "index_base", "mirror", "skip_lines", "decimal")

# The options that name a file with a row for each unknown or node.
INPUT_FILES = ("x0", "constraints", "coordinates")


def reading_options(names: Collection[str] = READING_NAMES) -> Callable[[Command], Command]:
    return together(*(_READING_OPTIONS[name] for name in names))


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table.")

hz_option = click.option("--hz", is_flag=True, help="Also show each eigenvalue as a frequency, sqrt(λ)/2π.")

mesh_option = click.option(
    "--mesh", metavar="FILE", help="The model's mesh, such as job.inp: for -o FILE.vtu, and for modal masses."
)

certify_option = click.option("--certify", is_flag=True, help="Establish that no wanted eigenvalue was missed.")

mpi_option = click.option("--mpi", is_flag=True, help="Share the work among the ranks that mpiexec started.")

checkpoint_every_option = click.option(
    "--checkpoint-every",
    type=Number(zero=True),
    metavar="SECONDS",
    help="The time between saves; 0 saves every step.  [default: 60]",
)

# The fields of outputs.Outputs.
output_options = together(
    click.option(
        "-o",
        "--output",
        metavar="FILE",
        help="Save the result: .h5, .npz, .mat or .mtx. Or the vectors alone: .csv, or with --mesh .vtu.",
    ),
    click.option("--plot", metavar="FILE", help="Draw the convergence: .png, .pdf or .svg."),
    json_option,
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)

limit_options = together(
    click.option("--max-time", type=Number(zero=True), metavar="SECONDS", help="Stop solving after this long."),
    click.option("--max-outer", type=Count(0), help="Stop after this many outer steps."),
    click.option("--max-memory", type=Size(), help="The most memory that the solve may add, such as 8G."),
    click.option("--threads", type=Count(1), help="Threads to use.  [default: the available cores]"),
)
