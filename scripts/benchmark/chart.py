"""Draw the tables of jobs in docs/benchmarks.md as docs/images/race.png."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[2] / "docs"

rows = re.findall(
    r"^\| (\w+) \| [^|]+ \| (\d+) (?:\| [\d.]+ ){4}\| ([\d.]+) \|$", (DOCS / "benchmarks.md").read_text(), re.M
)
figure, axes = plt.subplots(figsize=(7, 0.2 * len(rows) + 0.6), layout="constrained")
bars = axes.barh([f"{name}, k = {k}" for name, k, _ in rows], [float(ratio) for *_, ratio in rows], 0.7)
axes.bar_label(bars, fmt="%.1f", padding=3, size=8)
axes.invert_yaxis()
axes.axvline(1, color="black", linewidth=0.8)
axes.set_xlabel("Time of the fastest peer ÷ time of qneig with no options")
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(DOCS / "images" / "race.png", dpi=110)
