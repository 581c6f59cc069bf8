"""Draws a table's rows: a mark for each peer, and a line from its least to its greatest sample."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bench.peers import OURS, PEERS
from bench.results import Row

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = (
    *("#D55E00", "#000000", "#999999", "#0072B2", "#009E73"),
    *("#E69F00", "#CC79A7", "#56B4E9", "#F0E442"),
)
_MARKERS = "o|xsD^vP<"


def plot(rows: Sequence[Row], path: Path) -> None:
    table = rows[0].table
    figure = Figure(figsize=(9, 1.3 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    styles = dict(zip(PEERS, zip(_COLOURS, _MARKERS, strict=True), strict=False))
    for name in dict.fromkeys(name for row in rows for name in row.samples):
        colour, marker = styles.get(name, ("#555555", "*"))
        present = {y: row for y, row in enumerate(rows) if name in row.samples}
        middles = [row.medians()[name] for row in present.values()]
        layer = 4 if name == OURS else 3
        axes.scatter(middles, list(present), c=colour, marker=marker, label=name, zorder=layer)
        for y, row in present.items():
            axes.hlines(y, min(row.samples[name]), max(row.samples[name]), colour, alpha=0.35)

    values = [value for row in rows for value in row.medians().values()]
    if logarithmic := max(values) > 20 * min(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator())
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(0, 1.08 * max(values))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    better = "higher" if table.higher_is_better else "lower"
    axes.set_xlabel(f"{table.title} ({'log scale, ' * logarithmic}{better} is better)")
    axes.set_yticks(range(len(rows)), [row.label for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(color="#E8E8E8")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        loc="outside upper center", ncols=9, frameon=False, handletextpad=0, columnspacing=1
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
