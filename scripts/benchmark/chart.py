"""Draw the race table of docs/benchmarks.md as docs/images/race.png."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).resolve().parents[2] / "docs"

rows = re.findall(
    r"^\| (\w+) \| (1|10) \| \w+ \| [\d.]+ \| [\d.]+ \| ([\d.]+) \|$", (DOCS / "benchmarks.md").read_text(), re.M
)
figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
for k, offset, label in (("1", -0.2, "1 pair"), ("10", 0.2, "10 pairs")):
    names, ratios = zip(*((name, float(ratio)) for name, count, ratio in rows if count == k))
    axes.bar_label(axes.barh(np.arange(len(names)) + offset, ratios, 0.38, label=label), fmt="%.1f", padding=3, size=8)
axes.set_yticks(range(len(names)), names)
axes.invert_yaxis()
axes.axvline(1, color="black", linewidth=0.8)
axes.set_xlabel("Time of the fastest peer ÷ time of qneig with no options")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False, loc="lower right")
figure.savefig(DOCS / "images" / "race.png", dpi=110)
