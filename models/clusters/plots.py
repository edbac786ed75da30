"""Figures of a cluster scan."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from shapely.plotting import patch_from_polygon

from envbayes.data.space.neighbours import flattened
from envbayes.data.space.shapes import polygons_of
from envbayes.inference.reporting.figures import COLOURS, GREY, LEGEND, Chart, panels, plain

if TYPE_CHECKING:
    from envbayes.models.clusters.model import Clusters

BLUE, ORANGE = COLOURS[:2]
RATIOS: dict[str, Any] = {"cmap": "RdBu_r", "norm": LogNorm(1 / 3, 3)}
MAX_CLOSE_UPS = 3


class Atlas:
    """Draws the areas: as their shapes, or else as dots."""

    def __init__(self, model: Clusters) -> None:
        self.model, self.paths = model, None
        if model.outlines is None:
            x, y = model.areas.positions
            x, y, self.stretch = flattened(x, y, model.areas.geographic)
            self.shapes = shapely.points(x, y)
        else:
            x, y = shapely.get_coordinates(model.outlines).T
            x, y, self.stretch = flattened(x, y, bool(model.data["shapes"].attrs["geographic"]))
            self.shapes = shapely.set_coordinates(model.outlines.copy(), np.column_stack([x, y]))
            self.paths = [_path(one) for one in self.shapes]
        self.box = self.frame(slice(None), 0.03)
        ratio = np.ptp(self.box[:, 1]) * self.stretch / np.ptp(self.box[:, 0])
        self.height = float(np.clip(3.6 * ratio, 1.8, 4.6))
        self.dot = float(np.clip(9000 / len(self.shapes), 2, 90))

    def frame(self, areas: Any, margin: float) -> np.ndarray:
        """The corners of a box about some areas."""
        box = shapely.total_bounds(self.shapes[areas]).reshape(2, 2)
        whole = np.ptp(shapely.total_bounds(self.shapes).reshape(2, 2), axis=0).max() or 1.0
        side = max(
            np.ptp(box[:, 0]),
            np.ptp(box[:, 1]) * self.stretch,
            whole / np.sqrt(len(self.shapes)) * (0.5 if self.paths else 2.5),
        )
        return box + margin * side * np.array([[-1], [1]]) / [1, self.stretch]

    def paint(
        self, ax: Any, values: Any, title: str, box: np.ndarray | None = None, **style: Any
    ) -> Any:
        box = self.box if box is None else box
        style |= {"edgecolors": "0.55", "linewidths": min(0.3, 60 / len(self.shapes))}
        if self.paths:
            drawn = ax.add_collection(
                PathCollection(self.paths, array=np.asarray(values, float), **style)
            )
        else:
            drawn = ax.scatter(*shapely.get_coordinates(self.shapes).T, self.dot, values, **style)
        ax.set(title=title, aspect=self.stretch, xlim=box[:, 0], ylim=box[:, 1])
        ax.set_axis_off()
        return drawn

    def outline(self, ax: Any, table: pd.DataFrame, label: bool = False) -> None:
        """Solid about a significant cluster, and dashed about another."""
        for number, significant in table.significant.items():
            members = self.model.cylinders[number - 1].members
            whole = shapely.union_all(shapely.make_valid(self.shapes[members]))
            if not self.paths:
                whole = whole.convex_hull.buffer(np.ptp(self.box[:, 0]) * np.sqrt(self.dot) / 300)
            style = {"lw": 1.4} if significant else {"lw": 0.9, "ls": (0, (3, 1.5))}
            for part in polygons_of(whole):
                ax.plot(*part.exterior.xy, color="k", scalex=False, scaley=False, **style)
            if label:
                corner = (whole.bounds[2], whole.centroid.y)
                halo = [withStroke(linewidth=3, foreground="w")]
                ax.annotate(
                    number,
                    corner,
                    (2, 0),
                    textcoords="offset points",
                    va="center",
                    path_effects=halo,
                )


def _path(shape: Any) -> Any:
    return patch_from_polygon(shapely.orient_polygons(shape)).get_path()


def _ratio_key(figure: Chart, image: Any, axes: Any) -> None:
    bar = figure.colorbar(
        image, ax=axes, shrink=0.7, panchor=False, extend="both", label="Times the expected"
    )
    bar.set_ticks([1 / 3, 0.5, 1, 2, 3], labels=["1/3", "1/2", "1", "2", "3"])
    bar.minorticks_off()


def maps(model: Clusters, areas: pd.DataFrame, table: pd.DataFrame) -> Chart:
    atlas = Atlas(model)
    figure, axes = panels(2, 2, (9, 2 * atlas.height + 1.1))
    shades = ListedColormap(["0.96", "#f08c4a"])
    atlas.paint(
        axes[0], areas.significant.astype(float), "Clusters", cmap=shades, norm=Normalize(0, 1)
    )
    atlas.outline(axes[0], table, label=True)
    image = atlas.paint(
        axes[1],
        areas.prob_cluster,
        "Chance of lying in a cluster",
        cmap="Purples",
        norm=Normalize(0, 1),
    )
    figure.colorbar(image, ax=axes[1], shrink=0.7)
    atlas.paint(axes[2], areas.ratio.clip(lower=0.01), "Cases over expected", **RATIOS)
    _ratio_key(figure, atlas.paint(axes[3], areas.risk, "Fitted risk", **RATIOS), axes[3])
    keys = (("Significant", "-"), ("Could be chance", "--"))
    figure.legend(
        handles=[Line2D([], [], color="k", ls=line, label=name) for name, line in keys], **LEGEND
    )
    return figure


def close_ups(model: Clusters, table: pd.DataFrame) -> Chart:
    atlas, table, timed = Atlas(model), table.head(MAX_CLOSE_UPS), model.areas.timed
    figure, axes = panels(1 + timed, len(table), (9, 3.3 + 2.7 * timed))
    for column, (number, row) in enumerate(table.iterrows()):
        cylinder = model.cylinders[column]
        title = f"{number}: {plain(row.centre)}\np = {row.p_value:.2g}"
        cells = (
            one[:, cylinder.first : cylinder.end].sum(axis=1)
            for one in (model.areas.cases, model.prepared["expected"].values)
        )
        ratio = pd.Series(next(cells)) / next(cells)
        image = atlas.paint(
            axes[column],
            ratio.clip(lower=0.01),
            title,
            atlas.frame(cylinder.members, 0.3),
            **RATIOS,
        )
        atlas.outline(axes[column], table.loc[[number]])
        if timed:
            _series(axes[len(table) + column], model, cylinder)
    _ratio_key(figure, image, axes[len(table) - 1])
    if timed:
        axes[len(table)].set_ylabel("Cases in its areas")
        figure.legend(*axes[-1].get_legend_handles_labels(), **LEGEND)
    return figure


def _series(ax: Any, model: Clusters, cylinder: Any) -> None:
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


def replicates(maxima: np.ndarray, table: pd.DataFrame, alpha: float) -> Chart:
    figure, (ax,) = panels(1, 1, (9, 3))
    top = min(max(maxima.max(), table.statistic.max()), 3 * maxima.max()) * 1.03 or 1
    ax.hist(
        maxima, np.linspace(0, top, 61), color=GREY, alpha=0.6, label="The best on a map with none"
    )
    ax.axvline(np.quantile(maxima, 1 - alpha), color="k", ls="--", lw=1, label=f"p = {alpha:g}")
    height = ax.get_ylim()[1]
    for number, row in table.iterrows():
        at, colour = min(row.statistic, top), ORANGE if row.significant else BLUE
        reach = height * (0.95 - 0.075 * ((number - 1) % 10))
        ax.vlines(at, 0, reach, color=colour, label="A cluster" if number == 1 else None)
        ax.text(
            at,
            reach,
            f" {number}{' (further)' if row.statistic > top else ''}",
            color=colour,
            va="center",
        )
    ax.set(xlabel="Log likelihood ratio", yticks=[])
    ax.spines["left"].set_visible(False)
    figure.legend(**LEGEND)
    return figure
