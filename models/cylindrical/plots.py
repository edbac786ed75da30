"""Figures of a cylindrical fit. Arrays over sites are in the order of `Sites`."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from envbayes.data.core.errors import InputError
from envbayes.data.space.circular import TURN, unwrapped
from envbayes.inference.diagnostics.summary import (
    interval,
)
from envbayes.inference.potts.em import Parameters
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    Chart,
    add_legend,
    one_panel,
    panels,
    plain,
)
from envbayes.inference.reporting.maps import Map, Places
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.data.sites import Sites
from envbayes.models.cylindrical.graph.distribution import mean_speed

MAX_ACROSS, MAX_POINTS = 80, 3000
N_SECTORS, N_BINS, N_COLUMNS = 16, 14, 3
COMPASS = ("N", "E", "S", "W")


def palette(n_classes: int) -> np.ndarray:
    """An RGBA colour for each class."""
    many = n_classes > len(COLOURS)
    return colormaps["tab20"](np.arange(n_classes)) if many else to_rgba_array(COLOURS[:n_classes])


def speed_label(sites: Sites) -> str:
    """The label of a speed axis, with any units."""
    return f"Speed, {plain(sites.units)}" if sites.units else "Speed"


def arrow_map(sites: Sites, probabilities: np.ndarray, ax: Axes | None = None) -> Figure:
    """Each site's vector in the colour of its class, from (class, site) probabilities."""
    if not sites.axes:
        raise InputError("the sites have no positions to map. Name lon and lat, or x and y.")
    (x, y), data = sites.positions, sites.emission
    places = Places(x, y, sites.geographic)
    spacing = places.spacing
    figure, ax = one_panel(ax, (9, 1.2 + places.panel_height(8, (1.8, 8.3), pad=4 * spacing)))
    view = Map(ax, places)
    pure = palette(len(probabilities))[:, :3]
    strength = np.interp(probabilities.max(axis=0), [0.5, 1], [0.2, 1])[:, None]
    colours = 1 - strength * (1 - pure[probabilities.argmax(axis=0)])
    handles = [Line2D([], [], color=rgb, lw=4, label=f"Class {k}") for k, rgb in enumerate(pure, 1)]
    shown = np.flatnonzero(data.whole)
    side = max(places.width, places.height) + 4 * spacing
    if side > MAX_ACROSS * spacing:  # colour every site, under an arrow for each block
        view.discs(scale=1.6, facecolors=0.2 + 0.8 * colours)  # wide enough to leave no gaps
        spacing = 2 * side / MAX_ACROSS
        shown = places.one_per_block(shown, spacing)
        colours = np.zeros_like(colours)
    else:
        for label, marker, at in (
            ("Calm", "+", data.is_calm),
            ("No whole vector", "x", ~data.whole & ~data.is_calm),
        ):
            if at.any():
                view.points(colours[at], at, 20, marker=marker, lw=0.9)
                handles.append(Line2D([], [], color=GREY, marker=marker, ls="", label=label))
    reference = float(f"{np.quantile(data.speed[data.whole], 0.85):.1g}")
    north, east = data.features[shown].T
    key = plain(f"{reference:g} {sites.units}")
    view.arrows(
        east, north, shown, spacing=spacing, reference=reference, label=key, color=colours[shown]
    )
    add_legend(ax, handles)
    return figure


def fastest(
    data: CylindricalEmission, parameters: Parameters, probabilities: np.ndarray
) -> np.ndarray:
    """Where each class's speed axis ends."""
    means = mean_speed(parameters["shape"], parameters["scale"], data.families[1])
    members = np.where(data.has_speed & (probabilities > 0.5), data.speed, 0)
    return 1.15 * np.maximum(members.max(axis=1), 1.5 * means)


def densities(sites: Sites, parameters: Parameters, probabilities: np.ndarray) -> Chart:
    """A panel for each class: its density on the unrolled cylinder, over the sites."""
    data, n_classes = sites.emission, len(probabilities)
    columns = min(n_classes, N_COLUMNS)
    rows = -(-n_classes // columns)
    figure, axes = panels(rows, columns, (9, 0.5 + 2.9 * rows))
    whole = np.flatnonzero(data.whole)
    shown = whole[:: -(-len(whole) // MAX_POINTS)]
    tops = fastest(data, parameters, probabilities)
    for k, (ax, colour, top) in enumerate(zip(axes, palette(n_classes), tops, strict=False)):
        # The cylinder is cut opposite the class's own direction, so that its peak stays whole.
        quarter = round(parameters["location"][k] / (TURN / 4))
        middle, across, up = quarter * TURN / 4, TURN / 360, top / 200
        angles, speeds = np.meshgrid(
            middle + across * np.arange(-180, 181), up * np.arange(0.5, 400)
        )
        grid = CylindricalEmission(angles.ravel(), speeds.ravel(), up / 4, data.families)
        density = np.exp(grid.log_densities(parameters)[k]).reshape(angles.shape)
        ordered = np.sort(density.ravel())[::-1]
        levels = np.unique(np.interp([0.95, 0.8, 0.5], ordered.cumsum() * across * up, ordered))
        points = unwrapped(data.direction[shown], middle), data.speed[shown]
        ax.scatter(*points, 4, "#d5d9de", lw=0)
        ax.scatter(*points, 9, [colour], alpha=probabilities[k, shown].clip(0, 1) * 0.8, lw=0)
        ax.contour(angles, speeds, density, levels, colors="k", linewidths=0.7)
        ticks = quarter + np.arange(-2, 3)
        ax.set_xticks(ticks * TURN / 4, [COMPASS[tick % 4] for tick in ticks])
        ax.set(title=f"Class {k + 1}", xlabel="Towards", ylim=(0, top))
        ax.set_ylabel("" if k % columns else speed_label(sites))
    for ax in axes[n_classes:]:
        ax.remove()
    return figure


def bic(
    values: pd.Series, chosen: int, baselines: Mapping[str, float], ax: Axes | None = None
) -> Figure:
    """The BIC of each number of classes, beside those of the simpler models."""
    figure, ax = one_panel(ax, (9, 3.2))
    ax.plot(values.index, values, "o-", color=COLOURS[0], label="Hidden field")
    ax.plot(chosen, values[chosen], "o", ms=13, mfc="none", color=COLOURS[1], label="Chosen")
    ax.plot(chosen, baselines["independent"], "s", color=GREY, label="No spatial dependence")
    ax.plot(1, baselines["one_class"], "D", color=GREY, label="One class")
    for k in values.index[values.isna()]:
        ax.text(k, 0.5, "spurious", color=GREY, ha="center", transform=ax.get_xaxis_transform())
    ax.set(xlabel="Classes", ylabel="BIC", xlim=(0.6, values.index.max() + 0.4))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(ax)
    return figure


def roses(
    sites: Sites, tops: np.ndarray, replicates: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]
) -> Chart:
    """`replicates` has labels, directions and speeds. The data are counted by the same labels."""
    data, sector = sites.emission, TURN / N_SECTORS
    n_classes, steps = len(tops), tops / N_BINS

    def count(labels: np.ndarray, direction: np.ndarray, speed: np.ndarray) -> np.ndarray:
        tables = []
        for bins, size in (
            ((direction / sector + 0.5) % N_SECTORS, N_SECTORS),
            (speed / steps[labels], N_BINS),
        ):
            known = bins < size
            cells = np.bincount(
                labels[known] * size + bins[known].astype(int), None, n_classes * size
            )
            tables.append(cells.reshape(n_classes, size))
        return np.hstack(tables)

    seen = np.where(data.has_direction, data.direction, np.nan), data.speed
    counts = np.array([[count(one[0], *seen), count(*one)] for one in replicates])
    observed, (low, high) = (
        counts[:, 0].mean(axis=0),
        interval(counts[:, 1]),
    )
    columns = min(n_classes, 5)
    rows = -(-n_classes // columns)
    figure = Chart(figsize=(9, 0.5 + rows * (1.8 + min(3, 9.5 / columns))), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[min(3, 9.5 / columns), 1.4] * rows)
    angles, middles = np.arange(N_SECTORS) * sector, np.arange(N_BINS) + 0.5
    for k, colour in enumerate(palette(n_classes)):
        row, column = divmod(k, columns)
        rose = figure.add_subplot(grid[2 * row, column], projection="polar")
        rose.set(
            theta_zero_location="N", theta_direction=-1, title=f"Class {k + 1}", yticklabels=[]
        )
        rose.set_xticks(np.arange(4) * TURN / 4, COMPASS, size="small")
        rose.tick_params(pad=-3)
        rose.grid(alpha=0.3)
        bars = figure.add_subplot(grid[2 * row + 1, column])
        bars.set(xlabel=speed_label(sites), ylabel="" if column else "Sites")
        bars.spines[["top", "right"]].set_visible(False)
        # A wedge's area, not its length, stands for its count.
        for ax, at, part, scaled in (
            (rose, angles, slice(N_SECTORS), np.sqrt),
            (bars, middles * steps[k], slice(N_SECTORS, None), np.asarray),
        ):
            ax.bar(
                at, scaled(observed[k, part]), 0.92 * at[1] - 0.92 * at[0], color=colour, alpha=0.6
            )
            ax.vlines(at, scaled(low[k, part]), scaled(high[k, part]), color="k", lw=1.1)
    return figure
