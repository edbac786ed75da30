"""Figures of a cluster scan."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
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
from envbayes.inference.reporting.maps import Map, Places, colour_bar
from envbayes.models.clusters.data.windows import Cylinder

if TYPE_CHECKING:
    from envbayes.models.clusters.model import Clusters

BLUE, ORANGE = COLOURS[:2]
RATIOS: dict[str, Any] = {"cmap": "RdBu_r", "norm": LogNorm(1 / 3, 3)}
MAX_CLOSE_UPS = 3


def _places(model: Clusters) -> Places:
    if model.outlines is None:
        x, y = model.areas.positions
        return Places(x, y, model.areas.geographic)
    return Places.from_shapes(model.outlines, bool(model.data["shapes"].attrs["geographic"]))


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


def maps(
    model: Clusters, areas: pd.DataFrame, table: pd.DataFrame, ax: Axes | None = None
) -> Figure:
    """The clusters, their probability, and raw and fitted risk; on `ax`, the clusters alone."""
    places = _places(model)
    keys = (("Significant", "-"), ("Could be chance", "--"))
    handles = [Line2D([], [], color="k", ls=line, label=name) for name, line in keys]

    def draw_clusters(panel: Axes) -> None:
        view = Map(panel, places, "Clusters", ticks=False)
        shades = ListedColormap(["0.96", "#f08c4a"])
        _draw_areas(view, areas.significant.astype(float), cmap=shades, norm=Normalize(0, 1))
        for number, significant in table.significant.items():
            _outline(view, model.cylinders[number - 1], significant, str(number))

    if ax is not None:
        figure, ax = one_panel(ax)
        draw_clusters(ax)
        add_legend(ax, handles)
        return figure
    figure, axes = panels(2, 2, (9, 2 * places.panel_height(3.6, (1.8, 4.6)) + 1.1))
    draw_clusters(axes[0])
    titles = ("Probability of lying in a cluster", "Cases over expected", "Fitted risk")
    probability, raw, fitted = (
        Map(panel, places, title, ticks=False)
        for panel, title in zip(axes[1:], titles, strict=True)
    )
    layer = _draw_areas(probability, areas.prob_cluster, cmap="Purples", norm=Normalize(0, 1))
    colour_bar(layer, probability.ax, extend="neither")
    _draw_areas(raw, areas.ratio.clip(lower=0.01), **RATIOS)
    _ratio_bar(_draw_areas(fitted, areas.risk, **RATIOS), fitted.ax)
    figure.legend(handles=handles, **LEGEND)
    return figure


def close_ups(model: Clusters, table: pd.DataFrame) -> Chart:
    """A map around each of the first clusters and, with times, its cases through them."""
    places, table, timed = _places(model), table.head(MAX_CLOSE_UPS), model.areas.timed
    figure, axes = panels(1 + timed, len(table), (9, 3.3 + 2.7 * timed))
    for column, (number, row) in enumerate(table.iterrows()):
        cylinder = model.cylinders[column]
        cases, expected = (
            cells[:, cylinder.first : cylinder.end].sum(axis=1)
            for cells in (model.areas.cases, model.prepared["expected"].values)
        )
        title = f"{number}: {plain(row.centre)}\np = {row.p_value:.2g}"
        view = Map(axes[column], places, title, ticks=False)
        layer = _draw_areas(view, (pd.Series(cases) / expected).clip(lower=0.01), **RATIOS)
        view.zoom(cylinder.members, 0.3)
        _outline(view, cylinder, row.significant)
        if timed:
            _series(axes[len(table) + column], model, cylinder)
    _ratio_bar(layer, axes[len(table) - 1])
    if timed:
        axes[len(table)].set_ylabel("Cases in its areas")
        figure.legend(*axes[-1].get_legend_handles_labels(), **LEGEND)
    return figure


def _series(ax: Axes, model: Clusters, cylinder: Cylinder) -> None:
    times, members = model.areas.times, cylinder.members
    ax.axvspan(
        cylinder.first - 0.5,
        cylinder.end - 0.5,
        color=ORANGE,
        alpha=0.18,
        lw=0,
        label="The cluster",
    )
    ax.plot(model.areas.cases[members].sum(axis=0), "o-", color=BLUE, ms=3, lw=1, label="Observed")
    ax.plot(model.prepared["expected"].values[members].sum(axis=0), color=GREY, label="Expected")
    ticks = np.unique(np.linspace(0, len(times) - 1, 3).astype(int))
    ax.set_xticks(ticks, [times[one] for one in ticks], size="small")
    ax.set_ylim(0, None)
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def replicates(
    maxima: np.ndarray, table: pd.DataFrame, alpha: float, ax: Axes | None = None
) -> Figure:
    """The clusters' statistics against the largest of each replicate with no cluster."""
    figure, ax = one_panel(ax, (9, 3))
    top = min(max(maxima.max(), table.statistic.max()), 3 * maxima.max()) * 1.03 or 1
    ax.hist(maxima, 60, range=(0, top), color=GREY, alpha=0.6, label="The best on a map with none")
    ax.axvline(np.quantile(maxima, 1 - alpha), color="k", ls="--", lw=1, label=f"p = {alpha:g}")
    height = ax.get_ylim()[1]
    for number, row in table.iterrows():
        at, colour = min(row.statistic, top), ORANGE if row.significant else BLUE
        reach = height * (0.95 - 0.075 * ((number - 1) % 10))
        ax.vlines(at, 0, reach, color=colour, label="A cluster" if number == 1 else "")
        ax.text(
            at,
            reach,
            f" {number}{' (further)' if row.statistic > top else ''}",
            color=colour,
            va="center",
        )
    ax.set(xlabel="Log likelihood ratio", yticks=[])
    ax.spines["left"].set_visible(False)
    add_legend(ax)
    return figure
