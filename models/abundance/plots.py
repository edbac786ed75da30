"""Figures of an abundance fit."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from envbayes.data.core.errors import InputError
from envbayes.inference.diagnostics.summary import (
    DEFAULT_PROB,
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
from envbayes.inference.reporting.maps import Map, colour_bar, exceeded_ends
from envbayes.inference.reporting.places import Places
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.prediction.criticism import Replicates
from envbayes.models.abundance.prediction.totals import Prediction

BLUE, ORANGE = COLOURS[:2]
HULL_COLOURS = LinearSegmentedColormap.from_list(
    "hull", [(0, "#dfeaf2"), (0.5, BLUE), (0.5, "#f6a96b"), (1, "#a32d00")]
)
PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")
MAX_EFFECTS = 12  # panels
MAX_RUG_MARKS = 2000
MAX_DECADES = 4  # of a logarithmic colour scale


def maps(
    cells: Cells,
    table: pd.DataFrame,
    presence: bool,
    prob: float = DEFAULT_PROB,
    ax: Axes | None = None,
) -> Figure:
    """The estimate, its uncertainty, the hull and the survey; on `ax`, the estimate alone."""
    if not cells.positions:
        raise InputError("the cells have no positions to map. Name x and y, or lon and lat.")
    x, y = cells.positions
    places = Places(x, y, cells.geographic)
    table = table.loc[cells.ids]
    if ax is not None:
        figure, ax = one_panel(ax)
        _estimate_map(ax, places, table, presence)
        return figure
    height = places.panel_height(3.5, (1.5, 4.5), pad=places.spacing)
    figure, axes = panels(2, 2, (9, 2 * height + 0.9))
    norm = _estimate_map(axes[0], places, table, presence)
    width = (table.upper - table.lower).to_numpy()
    view = Map(axes[1], places, "Uncertainty", ticks=False)
    _scaled_cells(view, width, presence, f"Width of the {prob_label(prob)} interval", "magma")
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
    surveyed = cells.surveyed
    counts = np.full(len(cells), np.nan)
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
    return LogNorm(max(low, 1, top / 10**MAX_DECADES), top)


def totals(prediction: Prediction, presence: bool, ax: Axes | None = None) -> Figure:
    """The posterior of the total over all cells, and over those inside the hull."""
    figure, ax = one_panel(ax, (9, 2.9))
    draws = prediction.draws().isel(region=0)
    baseline = prediction.totals().baseline.iloc[0]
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
        frequencies = np.histogram(draws.sel(part=part), edges)[0]
        ax.stairs(frequencies, edges, fill=True, color=colour, alpha=0.5, label=label)
    ax.axvline(baseline, color="k", ls="--", lw=1, label="The survey, plainly expanded")
    ax.set(xlabel="Cells occupied" if presence else "Animals in all", yticks=[])
    ax.spines["left"].set_visible(False)
    add_legend(ax)
    return figure


def effects(table: pd.DataFrame, cells: Cells, presence: bool, prob: float = DEFAULT_PROB) -> Chart:
    """A panel for each covariate, with the expected response along it and its `prob` interval."""
    names = table.covariate.unique()[:MAX_EFFECTS]
    if not len(names):
        raise InputError("the model has no covariates to plot. Give a `formula` or a `smooth`.")
    n_columns = 2 if len(names) == 4 else min(len(names), 3)
    n_rows = math.ceil(len(names) / n_columns)
    figure, axes = panels(n_rows, n_columns, (9, 0.5 + 2.6 * n_rows), sharey=True)
    for ax, name in zip(axes, names, strict=False):
        curve = table[table.covariate == name]
        surveyed = cells.frame[name].iloc[cells.surveyed]
        ax.set(xlabel=plain(name))
        if surveyed.dtype.kind == "f":
            _numeric_effect(ax, curve, surveyed, prob)
        else:
            _categorical_effect(ax, curve)
    for ax in axes[len(names) :]:
        ax.remove()
    if presence:
        axes[0].set_ylim(-0.05, 1.02)
    else:
        top = min(table.upper.max(), 30 * table["median"].max())
        axes[0].set(yscale="log", ylim=(max(table.lower.min(), top / 1e6) / 1.5, 1.2 * top))
        axes[0].yaxis.set_major_formatter(PLAIN)
    response = "Probability of presence" if presence else "Expected animals in a cell"
    figure.supylabel(response, size="medium")
    handles = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, **LEGEND)
    return figure


def _numeric_effect(ax: Axes, curve: pd.DataFrame, surveyed: pd.Series, prob: float) -> None:
    x = curve.value.to_numpy(float)
    label = f"{prob_label(prob)} interval"
    ax.fill_between(x, curve.lower, curve.upper, color=BLUE, alpha=0.2, lw=0, label=label)
    ax.plot(x, curve["median"], color=BLUE, label="Median")
    for ends in ((x[0], surveyed.min()), (surveyed.max(), x[-1])):
        ax.axvspan(*ends, color=ORANGE, alpha=0.18, lw=0, label="Beyond the survey's range")
    rug = np.sort(surveyed)[:: math.ceil(len(surveyed) / MAX_RUG_MARKS)]
    ax.plot(
        rug,
        np.full(len(rug), 0.02),
        "|",
        label="Surveyed cells",
        color=GREY,
        ms=6,
        mew=0.5,
        transform=ax.get_xaxis_transform(),
    )


def _categorical_effect(ax: Axes, curve: pd.DataFrame) -> None:
    labels = [plain(level) for level in curve.value]
    ax.vlines(labels, curve.lower, curve.upper, color=BLUE)
    ax.plot(labels, curve["median"], "o", color=BLUE)
    ax.margins(x=0.15)
    if len("".join(labels)) > 24:
        ax.tick_params("x", rotation=45)


def predictive_check(
    replicates: Replicates, presence: bool, prob: float = DEFAULT_PROB, ax: Axes | None = None
) -> Figure:
    """The survey against its replicates: a rootogram or, for presence, a calibration plot."""
    figure, ax = one_panel(ax, (9, 3.6))
    if presence:
        _calibration(ax, replicates.calibration(), prob)
    else:
        _rootogram(ax, replicates.frequencies(prob), prob)
    add_legend(ax)
    return figure


def _rootogram(ax: Axes, table: pd.DataFrame, prob: float) -> None:
    x = np.arange(len(table))
    ax.bar(x, table.observed, color=BLUE, alpha=0.45, label="Surveyed")
    ax.vlines(x, table.lower, table.upper, color=ORANGE, label=f"{prob_label(prob)} of replicates")
    ax.plot(x, table.expected, "o", color=ORANGE, ms=4, label="Their mean")
    ax.set_yscale(
        "function", functions=(lambda y: np.sqrt(np.abs(y)) * np.sign(y), lambda y: y * np.abs(y))
    )
    top = 1.05 * max(table.observed.max(), table.upper.max())
    ticks = {float(f"{tick:.1g}") // 1 for tick in np.linspace(0, np.sqrt(top), 7) ** 2}
    ax.set(yticks=sorted(ticks), ylim=(0, top), xlabel="Count", ylabel="Cells (square-root scale)")
    labels = list(map(_bin_label, table["first"], table["last"]))
    ax.set_xticks(x, labels, rotation=60 if max(map(len, labels)) > 3 else 0)


def _bin_label(first: float, last: float) -> str:
    if last == first:
        return f"{first:.0f}"
    if last == np.inf:
        return f"{first:.0f}+"
    return f"{first:.0f}\u2013{last:.0f}"


def _calibration(ax: Axes, table: pd.DataFrame, prob: float) -> None:
    margin = normal_multiplier(prob) * table.error
    lower = (table.fitted - margin).clip(0, 1)
    upper = (table.fitted + margin).clip(0, 1)
    label = f"Expected, about {prob_label(prob)} of the time"
    ax.plot([0, 1], [0, 1], color=GREY, lw=1)
    ax.vlines(table.fitted, lower, upper, color=ORANGE, label=label)
    ax.plot(table.fitted, table.observed, "o", color=BLUE, label="Surveyed")
    ax.set(xlabel="Fitted probability of seeing any", ylabel="Share of cells that saw any")
