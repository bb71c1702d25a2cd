"""Puts the library's messages in the terms of the command line: its flags, its paths, and the rows of its files."""

import difflib
import glob
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click

from qneig.display.text import printable

# Keywords that mean the option wherever they stand in a message. Others, such as "memory", are plain words too.
_NOT_WORDS = ("tol", "x0", "precond")

_QUOTATION = r"""(?<!\S)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_KEYWORD = r"""(?<![^\s(`])(?P<name>[a-z]\w*)(?:(?:=| = )(?P<value>"\w+"|'\w+'|[\w.+-]*\w|))?(?=[,;:.)`]*(?:\s|$))"""

_PLACE = r"\b[AM]\[\d+,\d+\]|\b(?:[Rr]ow|entry) \d+\b"


def in_flags(message: str, command: click.Command | None) -> str:
    """Respell the library's advice: ``precond="amg"`` becomes ``--precond amg``. What is quoted stays as it is."""
    options = {p.name: p for p in (command.params if command else []) if isinstance(p, click.Option)}

    def respell(match: re.Match[str]) -> str:
        name, value = match["name"], match["value"]
        if name not in options or (value is None and "_" not in name and name not in _NOT_WORDS):
            return match[0]
        flag = max(options[name].opts, key=len)
        return flag if options[name].is_flag or not value else flag + " " + value.strip("\"'")

    return re.sub(f"{_QUOTATION}|{_KEYWORD}", respell, message)


def in_file_rows(message: str, labels: Sequence[str] | None = None, kept: Any = None) -> str:
    """Renumber the rows in a solver's message, which count from 0 among those `kept`: by their labels, or from 1."""

    def renumber(index: re.Match[str]) -> str:
        row = int(index[0]) if kept is None else int(kept.nonzero()[0][int(index[0])])
        return repr(labels[row]) if labels else str(row + 1)

    message = message.replace(", counting from 0", "" if labels else ", counting from 1")
    return re.sub(_PLACE, lambda place: re.sub(r"\d+", renumber, place[0]), message)


def similar_file(path: str) -> str | None:
    """A file that a mistyped `path` may stand for: one with a close name, or with that name one folder down."""
    folder, name = os.path.split(path)
    with suppress(OSError):
        if close := difflib.get_close_matches(name, set(os.listdir(folder or ".")) - {name}, n=1):
            return os.path.join(folder, close[0])
    above = folder if os.path.isdir(folder) else os.path.dirname(folder)
    found = glob.iglob(os.path.join(glob.escape(above), "*", glob.escape(name)))
    return next(filter(os.path.isfile, found), None)


def advice_on_missing(path: str) -> str:
    similar = similar_file(path)
    return f"Did you mean {printable(similar)}?" if similar else "Check the path."
