"""Dataclasses to plain JSON values and back, by their annotations, so that a new field needs no code here."""

import dataclasses
import math
import types
import typing
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np


def to_plain(value: Any, non_finite: Callable[[float], Any] = str) -> Any:
    """`value` as dicts, lists and scalars that strict JSON can hold.

    JSON has no infinity and no NaN, so `non_finite` gives what stands for one. By default that is its name.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else non_finite(value)
    if isinstance(value, list | tuple):
        return [to_plain(item, non_finite) for item in value]
    if isinstance(value, dict):
        return {name: to_plain(item, non_finite) for name, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name), non_finite) for field in dataclasses.fields(value)}
    return value


def from_plain(annotation: Any, value: Any) -> Any:
    """Undo `to_plain` for a value of the type `annotation`, or raise `TypeError`.

    A dataclass ignores names that it does not know, and uses its defaults for those that are absent.
    """
    if annotation is float and (type(value) in (float, int) or value in ("inf", "-inf", "nan")):
        return float(value)
    if annotation is bool and value in (0, 1):
        return bool(value)
    if annotation is np.ndarray and isinstance(value, list):
        return np.array(value, float)
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        for choice in arguments:
            try:
                return from_plain(choice, value)
            except TypeError:
                continue
    elif origin is tuple:
        if isinstance(value, list):
            items = arguments[:1] * len(value) if arguments[-1] is ... else arguments
            return tuple(from_plain(*pair) for pair in zip(items, value, strict=True))
    elif hasattr(annotation, "__dataclass_fields__"):
        if isinstance(value, dict):
            known = field_types(annotation)
            fields = {name: from_plain(known[name], item) for name, item in value.items() if name in known}
            return annotation(**fields)
    elif annotation is Any or isinstance(value, origin or annotation):
        return value
    raise TypeError(f"found {type(value).__name__} in place of {getattr(annotation, '__name__', annotation)}")


@cache
def field_types(record: Any) -> dict[str, Any]:
    """The annotation of each field of a dataclass."""
    hints = typing.get_type_hints(record)
    return {field.name: hints[field.name] for field in dataclasses.fields(record)}
