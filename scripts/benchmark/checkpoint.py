#!/usr/bin/env python3
"""What checkpoints cost: poisson2d with k = 10 and precond="ic".

The time spent on fingerprints and saves is measured inside the run. The totals of two runs differ by more than that.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import qneig
from qneig.checkpoint.checkpointer import Checkpointer


def timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        value = function(*arguments, **keywords)
        seconds.append(time.perf_counter() - began)
        return value

    return wrapper


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    parser.add_argument("--folder", default=".", help="a folder on the disk to measure")
    arguments = parser.parse_args()
    A = qneig.gallery.benchmark("poisson2d", arguments.scale)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        path, small = Path(folder, "run.h5"), qneig.gallery.benchmark("poisson2d", 0.005)
        qneig.newton_grassmann(small, 10, precond="ic", checkpoint=Path(folder, "warm-up.h5"))
        fingerprints: list[float] = []
        saves: list[float] = []
        Checkpointer.attach, Checkpointer.save = (
            timed(Checkpointer.attach, fingerprints),
            timed(Checkpointer.save, saves),
        )
        began = time.perf_counter()
        result = qneig.newton_grassmann(A, 10, precond="ic", checkpoint=path)
        total, cost = time.perf_counter() - began, sum(fingerprints + saves)
        print(f"{A.shape[0]:,} rows, {result.stats.threads} threads, {result.stats.outer} steps: {total:.1f} s")
        print(f"fingerprints: {sum(fingerprints):.2f} s")
        print(f"saves: {', '.join(f'{s:.2f} s' for s in saves)}; the last has {path.stat().st_size / 1e6:.0f} MB")
        print(f"checkpoints add {cost / (total - cost):.1%} to the solve")


if __name__ == "__main__":
    main()
