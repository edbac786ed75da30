"""Figures of an abundance fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from envbayes.data.core.errors import InputError
from envbayes.inference.diagnostics.summary import (
    normal_multiplier,
    prob_label,
)
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    add_legend,
    log_axis,
    one_panel,
    panels,
    plain,
)
from envbayes.inference.reporting.maps import Map, Places, colour_bar, exceeded_ends
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.prediction.predictor import Prediction

BLUE, ORANGE = COLOURS[:2]
HULL_COLOURS = LinearSegmentedColormap.from_list(
    "hull", [(0, "#dfeaf2"), (0.5, BLUE), (0.5, "#f6a96b"), (1, "#a32d00")]
)
PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")
MAX_EFFECTS, MAX_MARKS = 12, 2000
DECADES = 4  # that a logarithmic colour scale spans at most


def maps(cells: Cells, table: pd.DataFrame, presence: bool, ax: Axes | None = None) -> Figure:
    """The estimate, its uncertainty, the hull and the survey; on `ax`, the estimate alone."""
    if not cells.axes:
        raise InputError("the cells have no positions to map. Name x and y, or lon and lat.")
    x, y = cells.positions
    places, table = Places(x, y, cells.geographic), table.loc[cells.ids]
    if ax is not None:
        figure, ax = one_panel(ax)
        _estimate_map(ax, places, table, presence)
        return figure
    height = places.panel_height(3.5, (1.5, 4.5), pad=places.spacing)
    figure, axes = panels(2, 2, (9, 2 * height + 0.9))
    norm = _estimate_map(axes[0], places, table, presence)
    width = (table.upper - table.lower).to_numpy()
    view = Map(axes[1], places, "Uncertainty", ticks=False)
    _scaled_cells(view, width, presence, f"Width of the {prob_label()} interval", "magma")
    _hull_map(axes[2], places, table)
    _survey_map(axes[3], places, cells, presence, norm)
    return figure


def _estimate_map(ax: Axes, places: Places, table: pd.DataFrame, presence: bool) -> Normalize:
    view = Map(ax, places, "Presence" if presence else "Abundance (median)", ticks=False)
    values = table["mean" if presence else "median"].to_numpy()
    label = "Probability of presence" if presence else "Animals in the cell"
    return _scaled_cells(view, values, presence, label, "viridis")


def _scaled_cells(
    view: Map, values: np.ndarray, presence: bool, label: str, cmap: str
) -> Normalize:
    """Draw cells with their colour bar, and return its scale."""
    norm = Normalize(0, 1) if presence else _scale(values)
    # A logarithmic scale would leave zeros blank.
    layer = view.cells(np.clip(values, norm.vmin, None), norm=norm, cmap=cmap)
    colour_bar(layer, view.ax, label, extend=exceeded_ends(values, norm), format=PLAIN)
    return norm


def _hull_map(ax: Axes, places: Places, table: pd.DataFrame) -> None:
    ratio = np.log10(table.hull_ratio.to_numpy().clip(1e-2, 1e2))
    ratio = np.where(table.inside_hull, ratio.clip(max=-0.02), ratio.clip(min=0.02))
    view = Map(ax, places, f"Hull: {(~table.inside_hull).sum():,} cells outside", ticks=False)
    layer = view.cells(ratio, norm=Normalize(-2, 2), cmap=HULL_COLOURS)
    bar = colour_bar(layer, ax, "Variance over the largest surveyed", extend="both")
    bar.set_ticks(range(-2, 3), labels=["0.01", "0.1", "1", "10", "100"])


def _survey_map(ax: Axes, places: Places, cells: Cells, presence: bool, norm: Normalize) -> None:
    counts, surveyed = np.full(len(cells), np.nan), cells.surveyed
    counts[surveyed] = cells.count[surveyed] / (1 if presence else cells.effort[surveyed])
    view = Map(ax, places, "The survey (dots saw none)", ticks=False)
    view.cells(np.zeros(len(cells)), cmap="Greys", norm=Normalize(-0.1, 0.9))
    positive = np.where(counts > 0, np.clip(counts, norm.vmin, None), np.nan)
    view.cells(positive, norm=norm, cmap="viridis")
    view.discs(counts == 0, scale=0.45, color="0.35")


def _scale(values: np.ndarray) -> Normalize:
    """Logarithmic if the values span much. The few largest may lie beyond it."""
    low, top = np.quantile(values, [0.05, 0.998])
    top = max(top, 1)
    if top < 30 or top < 15 * low:
        return Normalize(0, top)
    return LogNorm(max(low, 1, top / 10**DECADES), top)


def totals(prediction: Prediction, presence: bool, ax: Axes | None = None) -> Figure:
    """The posterior of the total over all cells, and over those inside the hull."""
    figure, ax = one_panel(ax, (9, 2.9))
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
    add_legend(ax)
    return figure


def effects(table: pd.DataFrame, cells: Cells, presence: bool) -> Chart:
    """A panel for each covariate, with the expected response along it."""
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


def rootogram(table: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """The surveyed counts' frequencies against those of replicates."""
    figure, ax = one_panel(ax, (9, 3.6))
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
    add_legend(ax)
    return figure


def calibration(table: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """The share of cells that saw any, against the fitted probability."""
    figure, ax = one_panel(ax, (9, 3.6))
    ends = (
        (table.fitted + side * normal_multiplier() * table.error).clip(0, 1) for side in (-1, 1)
    )
    ax.plot([0, 1], [0, 1], color=GREY, lw=1)
    ax.vlines(table.fitted, *ends, color=ORANGE, label="Expected, about 95% of the time")
    ax.plot(table.fitted, table.observed, "o", color=BLUE, label="Surveyed")
    ax.set(xlabel="Fitted chance of seeing any", ylabel="Share of cells that saw any")
    add_legend(ax)
    return figure
