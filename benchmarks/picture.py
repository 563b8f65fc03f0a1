"""Draw the table of docs/benchmarks.md as a picture."""

import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
PEERS = {"DAQP": "C0", "PIQP": "C1", "pytraf": "C2", "IPOPT": "C3"}


def main(path):
    pattern = rf"^\| (.+?) \|.+?\| ({'|'.join(PEERS)})\b.*\| ([\d.,]+)x (faster|slower) \|"
    rows = re.findall(pattern, PAGE.read_text("utf-8"), re.M)
    bars = sorted(
        (float(factor.replace(",", "")) ** (1 if way == "faster" else -1), work, peer)
        for work, peer, factor, way in rows
    )
    figure = Figure(figsize=(8, 0.9 + 0.21 * len(bars)), layout="constrained")
    ax = figure.add_subplot(xscale="log", ylim=(-1, len(bars)))
    for peer, colour in PEERS.items():
        ours = [(k, speed) for k, (speed, _, rival) in enumerate(bars) if rival == peer]
        ax.barh([k for k, _ in ours], [s - 1 for _, s in ours], left=1, color=colour, label=peer)
    ax.set_yticks(range(len(bars)), [work for _, work, _ in bars], fontsize="small")
    ax.axvline(1, color="k", linewidth=1)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlabel("equilib's speed over the peer's: to the right of 1, equilib is faster")
    ax.legend(title="peer", loc="lower right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
