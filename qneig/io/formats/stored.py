"""What a reader is told, and what it returns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import scipy.sparse as sp

LAYOUTS = ("triplets", "edges", "dense", "abaqus")
DECIMAL_MARKS = ("point", "comma")
NORMALIZED, RANDOM_WALK = "normalized", "random-walk"
NO_WEIGHTS = "none"

_LONGEST_QUOTE = 60
_MOST_LISTED = 12


@dataclass(frozen=True)
class Hints:
    """The user's answers to what a file may leave open. `qneig.read_matrix` describes each."""

    var: str | None = None
    laplacian: bool | str = False
    layout: str | None = None
    index_base: int | None = None
    mirror: bool | None = None
    skip_lines: int | None = None
    decimal: str | None = None
    sum_edges: bool = False
    weights: str | int | None = None
    var_flag: str | None = None  # the flag that set `var`, if the hints came from the command line
    var_name: str = "var"  # the keyword that set it, if they came from Python

    def __post_init__(self) -> None:
        for name, allowed in [("layout", LAYOUTS), ("index_base", (0, 1)), ("decimal", DECIMAL_MARKS)]:
            value = getattr(self, name)
            if value is not None and value not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
        if isinstance(self.laplacian, str) and self.laplacian not in (NORMALIZED, RANDOM_WALK):
            raise ValueError(f"laplacian must be True, False, 'normalized' or 'random-walk', not {self.laplacian!r}")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise ValueError(f"skip_lines must not be negative, but is {self.skip_lines}")

    @property
    def asks_for_graph(self) -> bool:
        """Whether a table that could be a list of entries is to be read as a list of edges."""
        return self.layout == "edges" or (bool(self.laplacian) and self.layout is None)

    def for_mass(self, var: str | None) -> "Hints":
        """The hints for M, whose name is `var`: all but those that make A a graph."""
        layout, flag = None if self.layout == "edges" else self.layout, self.var_flag and "--mass-var"
        return replace(self, var=var, var_flag=flag, var_name="mass_var", laplacian=False, weights=None, layout=layout)

    def flag(self, name: str, value: str | int | bool = True) -> str:
        """Spell a hint as this user would give it: ``--index-base 0`` or ``index_base=0``."""
        if self.var_flag is None:
            return f"{self.var_name if name == 'var' else name}={value!r}"
        flag = self.var_flag if name == "var" else "--" + name.replace("_", "-")
        if isinstance(value, bool):
            return flag if value else flag.replace("--", "--no-")
        return f"{flag} {value}"


@dataclass(frozen=True)
class Stored:
    """A matrix as a file gave it."""

    matrix: sp.csr_array  # real or complex, in double precision
    format: str  # its name, to show
    labels: list[str] | None = None  # what the file calls each row
    notes: list[str] = field(default_factory=list)  # what the reader had to assume
    symmetry: str | None = None  # "symmetric", "hermitian" or "skew-symmetric", if only the stored part is here
    index_base: int | None = None  # the first index, for a file that states neither that nor its size

    def with_notes(self, earlier: list[str]) -> "Stored":
        """Put more notes before the ones that it has."""
        return replace(self, notes=earlier + self.notes)


def quoted(text: str) -> str:
    """Quote a file's own words for a message: short, on one line, with no control characters."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…")


def listed(items: list[str]) -> str:
    """Join the first few items for a message."""
    rest = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the line or the file that is being read before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def refuse_name(hints: Hints) -> None:
    """For a format that holds one matrix."""
    if hints.var is not None:
        advice = f"Leave out {hints.var_flag or hints.var_name}"
        raise ValueError(f"the file holds one matrix, with no name, and so none named {quoted(hints.var)}. {advice}")


def choose(shapes: Mapping[str, tuple[int, int]], hints: Hints) -> str:
    """Pick the matrix that is meant among a file's named arrays.

    That is the one that `var` names, the collection's ``Problem.A``, or the only square one.
    """

    def inventory(names: list[str]) -> str:
        return listed([f"{quoted(name)} ({shapes[name][0]} × {shapes[name][1]})" for name in names])

    if not shapes:
        raise ValueError("the file holds no numeric matrix")
    if hints.var is not None:
        if hints.var in shapes:
            return hints.var
        fields = [name for name in shapes if name.endswith("." + hints.var)]
        if len(fields) == 1:
            return fields[0]
        raise ValueError(f"no single matrix is named {quoted(hints.var)}; the file holds {inventory(list(shapes))}")
    if "Problem.A" in shapes:
        return "Problem.A"
    candidates = [name for name, (rows, columns) in shapes.items() if rows == columns > 1] or list(shapes)
    if len(candidates) == 1:
        return candidates[0]
    mass = ", and a mass matrix with --mass-var NAME" if hints.var_flag == "--var" else ""
    raise ValueError(
        f"the file holds several matrices: {inventory(candidates)}. Choose one with {hints.flag('var', 'NAME')}{mass}"
    )


def choose_by_place(shapes: list[tuple[int, int]], hints: Hints) -> int:
    """The same for matrices that are named by their place: 1, 2 and so on. Returns an index into `shapes`."""
    return int(choose({str(place): shape for place, shape in enumerate(shapes, 1)}, hints)) - 1
