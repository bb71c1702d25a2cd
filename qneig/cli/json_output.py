"""What ``--json`` prints."""

import json
from typing import Any

from qneig.display import console
from qneig.io.records import to_plain


def show_json(value: Any) -> None:
    """Print strict JSON, in which null stands for a number that is not finite."""
    console.show(json.dumps(to_plain(value, non_finite=lambda _: None), allow_nan=False))
