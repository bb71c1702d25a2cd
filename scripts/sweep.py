"""Solve thousands of random eigenproblems whose answers are known, and list those that come out wrong or not at all.

python scripts/sweep.py [--elsewhere] FIRST_SEED LAST_SEED [ROWS_OF_A_PIECE [SECONDS_FOR_A_SOLVE]]

It asks for the smallest eigenvalues, or with --elsewhere for the nearest, an interval or the largest.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import qneig

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from spectra import random_case


def main(elsewhere: bool, first: int, last: int, rows: int = 1500, seconds: int = 20) -> int:
    warnings.simplefilter("error", RuntimeWarning)
    tally: Counter[str] = Counter()
    for seed in range(first, last + 1):
        case = random_case(seed, rows).elsewhere(seed) if elsewhere else random_case(seed, rows)
        case.options |= {"max_time": seconds, "threads": 1}
        try:
            detail = case.fault()
            verdict = "wrong" if detail else "right"
        except qneig.ConvergenceError as error:
            verdict, detail = "not converged", f"{error} ({error.result.stats.reason})"
        except Exception as error:
            verdict, detail = "raised", repr(error)
        tally[verdict] += 1
        if detail:
            print(f"seed {seed}: {verdict}: {case.label}\n    {detail[:300]}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in tally.most_common()))
    return tally["right"] != tally.total()


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--elsewhere"]
    sys.exit(main("--elsewhere" in sys.argv, *numbers) if 2 <= len(numbers) <= 4 else __doc__)
