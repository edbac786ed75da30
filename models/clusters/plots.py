"""Figures of a cluster scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    add_legend,
    one_panel,
    panels,
    plain,
)
from envbayes.inference.reporting.maps import Map, colour_bar
from envbayes.inference.reporting.places import Places
from envbayes.models.clusters.data.areas import Areas
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.data.windows import Cylinder

BLUE, ORANGE = COLOURS[:2]
LOW, HIGH = "#6baed6", "#f08c4a"
RATIO_STYLE: dict[str, Any] = {"cmap": "RdBu_r", "norm": LogNorm(1 / 3, 3)}
MAX_CLOSE_UPS = 3
MAX_MARKED = 100  # periods in a series that has a dot for each


def _places(data: ClustersData) -> Places:
    if data.outlines is None:
        x, y = data.areas.positions
        return Places(x, y, data.areas.geographic)
    return Places.from_shapes(data.outlines, data.outlines_in_degrees)


def _dot_size(places: Places) -> float:
    return float(np.clip(9000 / len(places), 2, 90))


def _draw_areas(view: Map, values: ArrayLike, **style: Any) -> Collection:
    """Draw every area as its shape, or else as a dot."""
    style |= {"edgecolors": "0.55", "linewidths": min(0.3, 60 / len(view.places))}
    view.zoom()
    if view.places.shapes is None:
        return view.points(values, size=_dot_size(view.places), **style)
    return view.cells(values, **style)


def _outline(view: Map, cylinder: Cylinder, significant: bool, label: str = "") -> None:
    """Solid around a significant cluster, and dashed around another."""
    margin = np.ptp(view.ax.get_xlim()) * np.sqrt(_dot_size(view.places)) / 300
    style: dict[str, Any] = {"lw": 1.4} if significant else {"lw": 0.9, "ls": (0, (3, 1.5))}
    view.outline(cylinder.members, label, margin, **style)


def _ratio_bar(layer: Collection, ax: Axes) -> None:
    bar = colour_bar(layer, ax, "Times the expected", extend="both", panchor=False)
    bar.set_ticks([1 / 3, 0.5, 1, 2, 3], labels=["1/3", "1/2", "1", "2", "3"])
    bar.minorticks_off()


def _ratio_during(cylinder: Cylinder, areas: Areas, expected: np.ndarray) -> pd.Series:
    """Every area's cases over its expected cases in a cylinder's periods, for a log scale."""
    periods = slice(cylinder.first, cylinder.end)
    cases = pd.Series(areas.cases[:, periods].sum(axis=1))
    return (cases / expected[:, periods].sum(axis=1)).clip(lower=0.01)


def maps(
    data: ClustersData,
    cylinders: Sequence[Cylinder],
    areas: pd.DataFrame,
    clusters: pd.DataFrame,
    ax: Axes | None = None,
) -> Figure:
    """The clusters, their probability, and raw and fitted risk; on `ax`, the clusters alone."""
    places = _places(data)
    keys = (("Significant", "-"), ("Could be chance", "--"))
    handles: list[Artist] = [Line2D([], [], color="k", ls=line, label=name) for name, line in keys]
    signs = np.sign(clusters.observed - clusters.expected).where(clusters.significant, 0)
    if (signs < 0).any():
        handles += [Patch(color=HIGH, label="High"), Patch(color=LOW, label="Low")]

    def draw_clusters(panel: Axes) -> None:
        view = Map(panel, places, "Clusters", ticks=False)
        area_signs = signs.reindex(areas.cluster.fillna(0), fill_value=0).to_numpy()
        _draw_areas(
            view, area_signs, cmap=ListedColormap([LOW, "0.96", HIGH]), norm=Normalize(-1, 1)
        )
        for number, significant in clusters.significant.items():
            _outline(view, cylinders[number - 1], significant, str(number))

    if ax is not None:
        figure, ax = one_panel(ax)
        draw_clusters(ax)
        add_legend(ax, handles)
        return figure
    figure, axes = panels(2, 2, (9, 2 * places.panel_height(3.6, (1.8, 4.6)) + 1.1))
    draw_clusters(axes[0])
    probability = Map(axes[1], places, "Probability of lying in a cluster", ticks=False)
    layer = _draw_areas(probability, areas.prob_cluster, cmap="Purples", norm=Normalize(0, 1))
    colour_bar(layer, probability.ax, extend="neither")
    if data.areas.permutation:  # over all times, every area has just the cases that it expects
        counts = Map(axes[2], places, "Cases", ticks=False)
        colour_bar(_draw_areas(counts, areas.observed, cmap="Greens"), counts.ax, extend="neither")
        title = "Cases over expected during cluster 1"
        ratio = _ratio_during(cylinders[0], data.areas, data.areas.expected)
    else:
        raw = Map(axes[2], places, "Cases over expected", ticks=False)
        _draw_areas(raw, areas.ratio.clip(lower=0.01), **RATIO_STYLE)
        title, ratio = "Fitted risk", areas.risk.clip(lower=0.01)
    last = Map(axes[3], places, title, ticks=False)
    _ratio_bar(_draw_areas(last, ratio, **RATIO_STYLE), last.ax)
    figure.legend(handles=handles, **LEGEND)
    return figure


def close_ups(
    data: ClustersData, expected: np.ndarray, cylinders: Sequence[Cylinder], clusters: pd.DataFrame
) -> Chart:
    """A map around each of the first clusters and, with times, its cases through them."""
    places = _places(data)
    clusters = clusters.head(MAX_CLOSE_UPS)
    n_rows, height = (2, 6.0) if data.areas.has_times else (1, 3.3)
    figure, axes = panels(n_rows, len(clusters), (9, height))
    for column, (number, row) in enumerate(clusters.iterrows()):
        cylinder = cylinders[column]
        title = f"{number}: {plain(row.centre)}\np = {row.p_value:.2g}"
        view = Map(axes[column], places, title, ticks=False)
        layer = _draw_areas(view, _ratio_during(cylinder, data.areas, expected), **RATIO_STYLE)
        view.zoom(cylinder.members, 0.3)
        _outline(view, cylinder, row.significant)
        if data.areas.has_times:
            _series(axes[len(clusters) + column], data.areas, expected, cylinder)
    _ratio_bar(layer, axes[len(clusters) - 1])
    if data.areas.has_times:
        axes[len(clusters)].set_ylabel("Cases in its areas")
        figure.legend(*axes[-1].get_legend_handles_labels(), **LEGEND)
    return figure


def _series(ax: Axes, areas: Areas, expected: np.ndarray, cylinder: Cylinder) -> None:
    """The cases in a cluster's areas at every time."""
    elapsed, members = areas.periods.elapsed, cylinder.members
    ax.axvspan(
        elapsed[cylinder.first] - 0.5,
        elapsed[cylinder.end - 1] + 0.5,
        color=ORANGE,
        alpha=0.18,
        lw=0,
        label="The cluster",
    )
    # A line breaks where periods are absent.
    gaps = np.flatnonzero(np.diff(elapsed) > 1) + 1
    x, observed, fitted = (
        np.insert(values.astype(float), gaps, np.nan)
        for values in (elapsed, areas.cases[members].sum(axis=0), expected[members].sum(axis=0))
    )
    size = 3 if len(elapsed) <= MAX_MARKED else 0
    ax.plot(x, observed, "o-", color=BLUE, ms=size, lw=1, label="Observed")
    ax.plot(x, fitted, color=GREY, label="Expected")
    ticks = [0, len(elapsed) - 1]
    middle = int(np.abs(elapsed - elapsed[-1] / 2).argmin())
    if abs(elapsed[middle] / elapsed[-1] - 0.5) < 0.1:
        ticks.insert(1, middle)
    ax.set_xticks(elapsed[ticks], [str(areas.times[tick]) for tick in ticks], size="small")
    ax.set_ylim(0, None)
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def replicates(
    maxima: np.ndarray, clusters: pd.DataFrame, alpha: float, ax: Axes | None = None
) -> Figure:
    """The clusters' statistics against the largest of each replicate with no cluster."""
    figure, ax = one_panel(ax, (9, 3))
    # A cluster far beyond every replicate is drawn at the edge, so that they keep their detail.
    top = min(max(maxima.max(), clusters.statistic.max()), 3 * maxima.max()) * 1.03 or 1
    ax.hist(maxima, 60, range=(0, top), color=GREY, alpha=0.6, label="The best on a map with none")
    ax.axvline(np.quantile(maxima, 1 - alpha), color="k", ls="--", lw=1, label=f"p = {alpha:g}")
    height = ax.get_ylim()[1]
    for number, row in clusters.iterrows():
        x = min(row.statistic, top)
        y = height * (0.95 - 0.075 * ((number - 1) % 10))  # staggered, to keep the labels apart
        colour = ORANGE if row.significant else BLUE
        ax.vlines(x, 0, y, color=colour, label="A cluster" if number == 1 else "")
        label = f" {number} (further)" if row.statistic > top else f" {number}"
        ax.text(x, y, label, color=colour, va="center")
    ax.set(xlabel="Log likelihood ratio", yticks=[])
    ax.spines["left"].set_visible(False)
    add_legend(ax)
    return figure
