"""Figures of an abundance fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter

from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbour_rules import lattice_of
from envbayes.data.space.neighbours import flattened, nearest_distances
from envbayes.inference.diagnostics.summary import Z
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    log_axis,
    panels,
    plain,
)
from envbayes.models.abundance.cells import Cells
from envbayes.models.abundance.prediction import Prediction

BLUE, ORANGE = COLOURS[:2]
HULL_COLOURS = LinearSegmentedColormap.from_list(
    "hull", [(0, "#dfeaf2"), (0.5, BLUE), (0.5, "#f6a96b"), (1, "#a32d00")]
)
PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")
MAX_EFFECTS, MAX_MARKS = 12, 2000
DECADES = 4  # that a logarithmic colour scale spans at most


class Canvas:
    """Draws a value for each cell: as tiles on a lattice, and otherwise as dots."""

    def __init__(self, cells: Cells) -> None:
        if not cells.axes:
            raise InputError("the cells have no positions to map. Name x and y, or lon and lat.")
        x, y = cells.positions
        self.x, self.y, self.stretch = flattened(x, y, cells.geographic)
        gap = np.median(nearest_distances(self.x, self.y * self.stretch)) or 1.0
        width, height = np.ptp(self.x) + gap, np.ptp(self.y) * self.stretch + gap
        self.height = float(np.clip(3.5 * height / width, 1.5, 4.5))
        self.dot = max(72 * min(3.3 / width, self.height / height) * gap, 1.5)
        self.steps = lattice_of([self.x, self.y])
        if self.steps:
            sides = [one.max() + 1 for one in self.steps]
            filled = len(np.unique(self.steps[0] * sides[1] + self.steps[1]))
            if min(sides) < 2 or filled < max(len(cells), sides[0] * sides[1] / 20):
                self.steps = None

    def paint(self, ax: Any, values: np.ndarray, title: str, **style: Any) -> Any:
        ax.set(title=title, aspect=self.stretch)
        ax.set_axis_off()
        if not self.steps:
            return ax.scatter(self.x, self.y, self.dot**2, values, lw=0, **style)
        columns, rows = self.steps
        image = np.full((rows.max() + 1, columns.max() + 1), np.nan)
        image[rows, columns] = values
        x, y = (
            np.linspace(one.min(), one.max(), n)
            for one, n in zip((self.x, self.y), image.shape[::-1], strict=True)
        )
        return ax.pcolormesh(x, y, image, **style)

    def mark(self, ax: Any, at: np.ndarray, **style: Any) -> Any:
        return ax.scatter(self.x[at], self.y[at], max(0.45 * self.dot, 1) ** 2, lw=0, **style)


def maps(cells: Cells, table: pd.DataFrame, presence: bool) -> Chart:
    canvas, table, seen = Canvas(cells), table.loc[cells.ids], cells.surveyed
    figure, axes = panels(2, 2, (9, 2 * canvas.height + 0.9))
    middle = table["mean" if presence else "median"].to_numpy()
    width = (table.upper - table.lower).to_numpy()
    unit = "Chance of presence" if presence else "Animals in the cell"

    def key(image: Any, ax: Any, label: str, extend: str) -> Any:
        return figure.colorbar(image, ax=ax, label=label, shrink=0.8, format=PLAIN, extend=extend)

    norm: Any = Normalize(0, 1) if presence else _scale(middle)
    title = "Presence" if presence else "Abundance (median)"
    key(
        canvas.paint(axes[0], middle.clip(norm.vmin), title, norm=norm),
        axes[0],
        unit,
        extend=_beyond(middle, norm),
    )
    spread: Any = Normalize(0, 1) if presence else _scale(width)
    image = canvas.paint(axes[1], width.clip(spread.vmin), "Uncertainty", norm=spread, cmap="magma")
    key(image, axes[1], "Width of the 95% interval", extend=_beyond(width, spread))

    ratio = np.log10(table.hull_ratio.to_numpy().clip(1e-2, 1e2))
    ratio = np.where(table.inside_hull, ratio.clip(max=-0.02), ratio.clip(min=0.02))
    title = f"Hull: {(~table.inside_hull).sum():,} cells outside"
    image = canvas.paint(axes[2], ratio, title, norm=Normalize(-2, 2), cmap=HULL_COLOURS)
    bar = key(image, axes[2], "Variance over the largest surveyed", extend="both")
    bar.set_ticks(range(-2, 3), labels=["0.01", "0.1", "1", "10", "100"])

    canvas.paint(axes[3], np.zeros(len(cells)), "The survey", cmap="Greys", vmin=-0.1, vmax=0.9)
    found = np.full(len(cells), np.nan)
    found[seen] = cells.count[seen] / (1 if presence else cells.effort[seen])
    shown = np.where(found > 0, found.clip(norm.vmin), np.nan)
    canvas.paint(axes[3], shown, "The survey (dots saw none)", norm=norm)
    canvas.mark(axes[3], found == 0, color="0.35")
    return figure


def _scale(values: np.ndarray) -> Any:
    """Logarithmic if the values span much. The few largest may lie beyond it."""
    low, top = np.quantile(values, [0.05, 0.998])
    top = max(top, 1)
    if top < 30 or top < 15 * low:
        return Normalize(0, top)
    return LogNorm(max(low, 1, top / 10**DECADES), top)


def _beyond(values: np.ndarray, norm: Normalize) -> str:
    below, above = values.min() < norm.vmin, values.max() > norm.vmax
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def totals(prediction: Prediction, presence: bool) -> Chart:
    figure, (ax,) = panels(1, 1, (9, 2.9))
    draws, row = prediction.draws().isel(region=0), prediction.totals().iloc[0]
    both = draws.sel(part=["total", "inside_hull"])
    low, high = np.quantile(both, [0.001, 0.995])
    if low > 0 and high > 20 * low:
        edges = np.geomspace(low, high, 61)
        log_axis(ax)
    else:
        edges = np.arange(low - 0.5, high + 1, np.ceil((high - low + 1) / 60))
    ax.xaxis.set_major_formatter(PLAIN)
    for part, label, colour in (
        ("total", "All cells", ORANGE),
        ("inside_hull", "Inside the hull", BLUE),
    ):
        shares = np.histogram(draws.sel(part=part), edges)[0]
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.5, label=label)
    ax.axvline(row.baseline, color="k", ls="--", lw=1, label="The survey, plainly expanded")
    ax.set(xlabel="Cells occupied" if presence else "Animals in all", yticks=[])
    ax.spines["left"].set_visible(False)
    figure.legend(**LEGEND)
    return figure


def effects(table: pd.DataFrame, cells: Cells, presence: bool) -> Chart:
    names = table.covariate.unique()[:MAX_EFFECTS]
    if not len(names):
        raise InputError("the model has no covariates to plot. Give a `formula` or a `smooth`.")
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure, axes = panels(rows, columns, (9, 0.5 + 2.6 * rows), sharey=True)
    for ax, name in zip(axes, names, strict=False):
        one, known = table[table.covariate == name], cells.frame[name].iloc[cells.surveyed]
        ax.set(xlabel=plain(name))
        if known.dtype.kind != "f":
            labels = [*map(plain, one.value)]
            ax.vlines(labels, one.lower, one.upper, color=BLUE)
            ax.plot(labels, one["median"], "o", color=BLUE)
            ax.margins(x=0.15)
            ax.tick_params("x", rotation=45 * (len("".join(labels)) > 24))
            continue
        x = one.value.to_numpy(float)
        ax.fill_between(x, one.lower, one.upper, color=BLUE, alpha=0.2, lw=0, label="95% interval")
        ax.plot(x, one["median"], color=BLUE, label="Median")
        for ends in ((x[0], known.min()), (known.max(), x[-1])):
            ax.axvspan(*ends, color=ORANGE, alpha=0.18, lw=0, label="Beyond the survey's range")
        marks = np.sort(known)[:: -(-len(known) // MAX_MARKS)]
        style = {"color": GREY, "ms": 6, "mew": 0.5, "transform": ax.get_xaxis_transform()}
        ax.plot(marks, np.full(len(marks), 0.02), "|", label="Surveyed cells", **style)
    for ax in axes[len(names) :]:
        ax.remove()
    if presence:
        axes[0].set_ylim(-0.05, 1.02)
    else:
        top = min(table.upper.max(), 30 * table["median"].max())
        axes[0].set(yscale="log", ylim=(max(table.lower.min(), top / 1e6) / 1.5, 1.2 * top))
        axes[0].yaxis.set_major_formatter(PLAIN)
    figure.supylabel(
        "Chance of presence" if presence else "Expected animals in a cell", size="medium"
    )
    keys = {
        label: one
        for ax in axes
        for one, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, **LEGEND)
    return figure


def rootogram(table: pd.DataFrame) -> Chart:
    figure, (ax,) = panels(1, 1, (9, 3.6))
    at = np.arange(len(table))
    ax.bar(at, table.observed, color=BLUE, alpha=0.45, label="Surveyed")
    ax.vlines(at, table.lower, table.upper, color=ORANGE, label="95% of replicates")
    ax.plot(at, table.expected, "o", color=ORANGE, ms=4, label="Their mean")
    ax.set_yscale(
        "function", functions=(lambda y: np.sqrt(np.abs(y)) * np.sign(y), lambda y: y * np.abs(y))
    )
    top = 1.05 * max(table.observed.max(), table.upper.max())
    ticks = {float(f"{one:.1g}") // 1 for one in np.linspace(0, np.sqrt(top), 7) ** 2}
    ax.set(yticks=sorted(ticks), ylim=(0, top), xlabel="Count", ylabel="Cells (square-root scale)")
    labels = [
        f"{first:.0f}" + ("" if last == first else "+" if last == np.inf else f"\u2013{last:.0f}")
        for first, last in zip(table["first"], table["last"], strict=True)
    ]
    ax.set_xticks(at, labels, rotation=60 * (max(map(len, labels)) > 3))
    figure.legend(**LEGEND)
    return figure


def calibration(table: pd.DataFrame) -> Chart:
    figure, (ax,) = panels(1, 1, (9, 3.6))
    ends = ((table.fitted + side * Z * table.error).clip(0, 1) for side in (-1, 1))
    ax.plot([0, 1], [0, 1], color=GREY, lw=1)
    ax.vlines(table.fitted, *ends, color=ORANGE, label="Expected, about 95% of the time")
    ax.plot(table.fitted, table.observed, "o", color=BLUE, label="Surveyed")
    ax.set(xlabel="Fitted chance of seeing any", ylabel="Share of cells that saw any")
    figure.legend(**LEGEND)
    return figure
