"""Solve thousands of random eigenproblems whose answers are known, and list those that come out wrong or not at all.

python scripts/sweep.py [--elsewhere | --unfactored | --sequences | --traps] FIRST LAST [ROWS_OF_A_PIECE [SECONDS]]

FIRST and LAST are seeds. It asks for the smallest eigenvalues, or with --elsewhere for the nearest, an interval or the
largest. --unfactored does the same under a named preconditioner, which rules out a factor. With
--sequences it solves a few nearby problems for each seed, by qneig.Sweep or through x0.

With --traps it draws from families that are made to cause a silent error or a false proof, and lists only those.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import qneig

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import families_descent
import families_slicing
from spectra import first_fault_along, random_case, random_sequence


def traps(first: int, last: int, seconds: int) -> int:
    families_slicing.SECONDS = seconds
    families, faults = (*families_slicing.FAMILIES, *families_descent.FAMILIES), 0
    for seed in range(first, last + 1):
        if fault := families[seed % len(families)](seed):
            faults += 1
            print(f"seed {seed}: {fault[:400]}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in families_slicing.TALLY.most_common()))
    return faults > 0


def main(flags: list[str], first: int, last: int, rows: int = 1500, seconds: int = 20) -> int:
    if "--traps" in flags:
        return traps(first, last, min(seconds, families_slicing.SECONDS))
    warnings.simplefilter("error", RuntimeWarning)
    tally: Counter[str] = Counter()
    for seed in range(first, last + 1):
        cases = list(random_sequence(seed, rows)) if "--sequences" in flags else [random_case(seed, rows)]
        case = cases[0].elsewhere(seed) if {"--elsewhere", "--unfactored"} & {*flags} else cases[0]
        if "--unfactored" in flags and not case.matrix_free:
            case.options |= {"precond": ("none", "jacobi", "ic")[seed % 3], "certify": False}
        case.options |= {"max_time": seconds, "threads": 1}
        try:
            detail = first_fault_along(cases, through_x0=seed % 3 == 0) if len(cases) > 1 else case.fault()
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
    numbers = [int(word) for word in sys.argv[1:] if not word.startswith("--")]
    sys.exit(main(sys.argv, *numbers) if 2 <= len(numbers) <= 4 else __doc__)
