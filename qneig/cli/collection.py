"""``qneig fetch`` and ``qneig search``: the SuiteSparse Matrix Collection."""

from __future__ import annotations

import json
import re
import shutil
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qneig.display import console
from qneig.display.text import clip, printable

if TYPE_CHECKING:
    from qneig.io.collection import Entry

_BAR_WIDTH = 24
# Seconds between redraws of the bar.
_REDRAW_INTERVAL = 0.1


@click.command("fetch", short_help="Download matrices from the SuiteSparse collection.")
@click.argument("names", nargs=-1, required=True, metavar="GROUP/NAME...")
def fetch(names: tuple[str, ...]) -> None:
    """Download matrices from the SuiteSparse collection, unless they are cached, and print the path of each.

    The cache is ~/.ssgetpy. The environment variable QNEIG_COLLECTION_URL names a mirror.
    """
    for name in names:
        console.show(printable(str(fetch_with_progress(name))))


def _row_bounds(context: click.Context, option: click.Parameter, text: str | None) -> tuple[int | None, ...] | None:
    if text is None:
        return None
    number = r"(\d{1,12}|\de\d)?"
    match = re.fullmatch(f"{number}:{number}", re.sub("[,_]", "", text))
    if not match:
        raise click.BadParameter(f"{text!r} is not a range such as 1000:50000, 1e6: or :500")
    low, high = (None if bound is None else int(float(bound)) for bound in match.groups())
    if low is not None and high is not None and low > high:
        raise click.BadParameter(f"the low end, {low:,}, is above the high end, {high:,}")
    return low, high


@click.command("search", short_help="Search the SuiteSparse collection's catalogue.")
@click.argument("words", nargs=-1, metavar="[TEXT]...")
@click.option("--spd", is_flag=True, help="Only positive definite matrices.")
@click.option("--rows", metavar="LOW:HIGH", callback=_row_bounds, help="Only these sizes. Either end may be left out.")
@click.option("--refresh", is_flag=True, help="Download the catalogue again first.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
def search(
    words: tuple[str, ...], spd: bool, rows: tuple[int | None, int | None] | None, refresh: bool, as_json: bool
) -> None:
    """List the matrices of the SuiteSparse collection that have every word of TEXT in their group, name or kind."""
    from qneig.io import collection

    entries = collection.search(" ".join(words), spd=spd, rows=rows, refresh=refresh)
    if as_json:
        console.show(json.dumps([vars(entry) for entry in entries]))
    elif entries:
        console.show(_table(entries))
    else:
        console.say("No matrix matches. Try fewer words or fewer options.")


def _table(entries: list[Entry]) -> str:
    rows = [("name", "rows", "entries", "structure", "kind")]
    for e in entries:
        square = "SPD" if e.positive_definite else "symmetric" if e.symmetric else "unsymmetric"
        rows.append((e.name, f"{e.rows:,}", f"{e.entries:,}", square if e.rows == e.columns else "rectangular", e.kind))
    name, size, count, structure, _ = (max(map(len, column)) for column in zip(*rows))
    lines = (f"{a:{name}}  {b:>{size}}  {c:>{count}}  {d:{structure}}  {e}" for a, b, c, d, e in rows)
    # A terminal would fold a long line, and only the end of the kind is lost by cutting it.
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    return "\n".join(clip(line, width) for line in lines)


def fetch_with_progress(name: str) -> Path:
    """Fetch a matrix, with a bar on a terminal and one line elsewhere."""
    from qneig.io import collection

    drawn: float | None = None

    def draw(done: int, total: int | None) -> None:
        nonlocal drawn
        if not console.is_live():
            if drawn is None:
                console.say(f"Downloading {name}" + (f" ({_bytes(total)})." if total else "."))
            drawn = time.monotonic()
        elif drawn is None or done == total or time.monotonic() - drawn > _REDRAW_INTERVAL:
            drawn = time.monotonic()
            console.status(f"{name}  {_bar(done, total)}")

    try:
        return collection.fetch(name, progress=draw)
    finally:
        console.status("")


def _bar(done: int, total: int | None) -> str:
    if not total:
        return _bytes(done)
    filled = "#" * (_BAR_WIDTH * min(done, total) // total)
    return f"[{filled:-<{_BAR_WIDTH}}]  {_bytes(done)} of {_bytes(total)}" + ("  unpacking" if done == total else "")


def _bytes(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"
