"""Figures of a cylindrical fit. `probabilities` is (n_classes, n_sites), in the data's order."""

import math
from collections.abc import Iterable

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
from envbayes.inference.diagnostics.summary import interval
from envbayes.inference.potts.em import Parameters
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    Chart,
    add_legend,
    one_panel,
    panel_grid,
    plain,
)
from envbayes.inference.reporting.maps import Map
from envbayes.inference.reporting.places import Places
from envbayes.models.cylindrical.data.density import mean_speed
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.prediction import Replicate
from envbayes.models.cylindrical.sampler.selection import Selection

MAX_ARROWS_ACROSS, MAX_POINTS = 80, 3000
MAX_DENSITY_COLUMNS, MAX_ROSE_COLUMNS = 3, 5
N_SECTORS, N_SPEED_BINS = 16, 14
SECTOR = TURN / N_SECTORS
CONTOUR_PROBS = (0.95, 0.8, 0.5)  # of a class's density, within each of its lines
COMPASS = ("N", "E", "S", "W")


def arrow_map(data: CylindricalData, probabilities: np.ndarray, ax: Axes | None = None) -> Figure:
    """Each site's vector in the colour of its class, which is paler where that is less certain."""
    if not data.axes:
        raise InputError("the sites have no positions to map. Name lon and lat, or x and y.")
    emission = data.emission
    x, y = data.positions
    places = Places(x, y, data.geographic)
    spacing = places.spacing
    figure, ax = one_panel(ax, (9, 1.2 + places.panel_height(8, (1.8, 8.3), pad=4 * spacing)))
    view = Map(ax, places)

    palette = _palette(len(probabilities))[:, :3]
    saturation = np.interp(probabilities.max(axis=0), [0.5, 1], [0.2, 1])[:, None]
    colours = 1 - saturation * (1 - palette[probabilities.argmax(axis=0)])
    handles = [
        Line2D([], [], color=colour, lw=4, label=f"Class {k}")
        for k, colour in enumerate(palette, 1)
    ]

    shown = np.flatnonzero(emission.complete)
    side = max(places.width, places.height) + 4 * spacing
    if side > MAX_ARROWS_ACROSS * spacing:  # colour every site, under an arrow for each block
        view.discs(scale=1.6, facecolors=0.2 + 0.8 * colours)  # wide enough to leave no gaps
        spacing = 2 * side / MAX_ARROWS_ACROSS
        shown = places.one_per_block(shown, spacing)
        colours = np.zeros_like(colours)
    else:
        for label, marker, selected in (
            ("Calm", "+", emission.is_calm),
            ("No whole vector", "x", ~emission.complete & ~emission.is_calm),
        ):
            if selected.any():
                view.points(colours[selected], selected, 20, marker=marker, lw=0.9)
                handles.append(Line2D([], [], color=GREY, marker=marker, ls="", label=label))

    reference = float(f"{np.quantile(emission.speed[emission.complete], 0.85):.1g}")
    north, east = emission.features[shown].T
    key = plain(f"{reference:g} {data.units}")
    view.arrows(
        east, north, shown, spacing=spacing, reference=reference, label=key, color=colours[shown]
    )
    add_legend(ax, handles)
    return figure


def densities(data: CylindricalData, estimates: Parameters, probabilities: np.ndarray) -> Chart:
    """A panel for each class: its density on the unrolled cylinder, over the sites."""
    emission, n_classes = data.emission, len(probabilities)
    figure, axes = panel_grid(n_classes, MAX_DENSITY_COLUMNS, 2.9)
    complete = np.flatnonzero(emission.complete)
    shown = complete[:: math.ceil(len(complete) / MAX_POINTS)]
    limits = _speed_limits(emission, estimates, probabilities)
    for k, (ax, colour, limit) in enumerate(zip(axes, _palette(n_classes), limits, strict=True)):
        # The cylinder is cut opposite the class's location, so that its peak stays in one piece.
        quarter = round(estimates["location"][k] / (TURN / 4))
        middle = quarter * TURN / 4
        points = unwrapped(emission.direction[shown], middle), emission.speed[shown]
        ax.scatter(*points, 4, "#d5d9de", lw=0)
        ax.scatter(*points, 9, [colour], alpha=probabilities[k, shown].clip(0, 1) * 0.8, lw=0)

        angle_step, speed_step = TURN / 360, limit / 200
        angles, speeds = np.meshgrid(
            middle + angle_step * np.arange(-180, 181), speed_step * np.arange(0.5, 400)
        )
        no_calms = speed_step / 4
        grid = CylindricalEmission(angles.ravel(), speeds.ravel(), no_calms, emission.families)
        density = np.exp(grid.log_densities(estimates)[k]).reshape(angles.shape)
        descending = np.sort(density.ravel())[::-1]
        mass = descending.cumsum() * angle_step * speed_step
        levels = np.unique(np.interp(CONTOUR_PROBS, mass, descending))
        ax.contour(angles, speeds, density, levels, colors="k", linewidths=0.7)

        ticks = quarter + np.arange(-2, 3)
        ax.set_xticks(ticks * TURN / 4, [COMPASS[tick % 4] for tick in ticks])
        ax.set(title=f"Class {k + 1}", xlabel="Towards", ylim=(0, limit))
        if k % MAX_DENSITY_COLUMNS == 0:
            ax.set_ylabel(_speed_label(data))
    return figure


def bic(selection: Selection, ax: Axes | None = None) -> Figure:
    """The BIC of each number of classes, beside those of the simpler models."""
    values, chosen, baselines = selection.bic, selection.n_classes, selection.baselines
    figure, ax = one_panel(ax, (9, 3.2))
    ax.plot(values.index, values, "o-", color=COLOURS[0], label="Hidden field")
    ax.plot(chosen, values[chosen], "o", ms=13, mfc="none", color=COLOURS[1], label="Chosen")
    ax.plot(chosen, baselines["independent"], "s", color=GREY, label="No spatial dependence")
    ax.plot(1, baselines["one_class"], "D", color=GREY, label="One class")
    _label_candidates(ax, values, "BIC")
    return figure


def cross_validation(table: pd.DataFrame, chosen: int, ax: Axes | None = None) -> Figure:
    """The score of each number of classes. A bar that reaches the best is within one error."""
    scores = table.score
    figure, ax = one_panel(ax, (9, 3.2))
    ax.axhline(scores.max(), color=GREY, lw=0.8, ls="--", label="Best score")
    ax.vlines(table.index, scores - table.se, scores + table.se, color=COLOURS[0], lw=1)
    ax.plot(table.index, scores, "o-", color=COLOURS[0], label="Hidden field")
    ax.plot(chosen, scores[chosen], "o", ms=13, mfc="none", color=COLOURS[1], label="Chosen")
    ax.plot(1, 0, "D", color=GREY, label="One class")
    _label_candidates(ax, scores, "Gain in log score, a site")
    return figure


def roses(
    data: CylindricalData,
    estimates: Parameters,
    probabilities: np.ndarray,
    replicates: Iterable[Replicate],
    prob: float,
) -> Chart:
    """Each class's directions and speeds in bins, with the replicates' `prob` interval for each."""
    emission, n_classes = data.emission, len(probabilities)
    bin_widths = _speed_limits(emission, estimates, probabilities) / N_SPEED_BINS
    direction = np.where(emission.has_direction, emission.direction, np.nan)
    data_counts, replicate_counts = [], []
    for replicate in replicates:  # the data are counted by each replicate's labels too
        data_counts.append(_bin_counts(replicate.labels, direction, emission.speed, bin_widths))
        replicate_counts.append(_bin_counts(*replicate, bin_widths))
    observed = np.mean(data_counts, axis=0)
    lower, upper = interval(replicate_counts, prob)

    n_columns = min(n_classes, MAX_ROSE_COLUMNS)
    n_rows = math.ceil(n_classes / n_columns)
    rose_height = min(3, 9.5 / n_columns)
    figure = Chart(figsize=(9, 0.5 + n_rows * (1.8 + rose_height)), layout="constrained")
    grid = figure.add_gridspec(2 * n_rows, n_columns, height_ratios=[rose_height, 1.4] * n_rows)
    angles = np.arange(N_SECTORS) * SECTOR
    for k, colour in enumerate(_palette(n_classes)):
        row, column = divmod(k, n_columns)
        rose = figure.add_subplot(grid[2 * row, column], projection="polar")
        rose.set(
            theta_zero_location="N", theta_direction=-1, title=f"Class {k + 1}", yticklabels=[]
        )
        rose.set_xticks(np.arange(4) * TURN / 4, COMPASS, size="small")
        rose.tick_params(pad=-3)
        rose.grid(alpha=0.3)
        histogram = figure.add_subplot(grid[2 * row + 1, column])
        histogram.set(xlabel=_speed_label(data), ylabel="" if column else "Sites")
        histogram.spines[["top", "right"]].set_visible(False)

        counts = np.array([observed[k], lower[k], upper[k]])
        speeds = (np.arange(N_SPEED_BINS) + 0.5) * bin_widths[k]
        # A wedge's area, not its length, stands for its count.
        _draw_bins(rose, angles, np.sqrt(counts[:, :N_SECTORS]), colour)
        _draw_bins(histogram, speeds, counts[:, N_SECTORS:], colour)
    return figure


def _label_candidates(ax: Axes, values: pd.Series, ylabel: str) -> None:
    """Finish a plot of `values` by number of classes, which are NaN where that is spurious."""
    for k in values.index[values.isna()]:
        ax.text(k, 0.5, "spurious", color=GREY, ha="center", transform=ax.get_xaxis_transform())
    ax.set(xlabel="Classes", ylabel=ylabel, xlim=(0.6, values.index.max() + 0.4))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(ax)


def _bin_counts(
    labels: np.ndarray, direction: np.ndarray, speed: np.ndarray, bin_widths: np.ndarray
) -> np.ndarray:
    """(n_classes, N_SECTORS + N_SPEED_BINS): the sites in each sector, then in each speed bin."""
    n_classes = len(bin_widths)

    def count(bins: np.ndarray, n_bins: int) -> np.ndarray:
        inside = bins < n_bins  # and not NaN
        cells = labels[inside] * n_bins + bins[inside].astype(int)
        return np.bincount(cells, minlength=n_classes * n_bins).reshape(n_classes, n_bins)

    sectors = count((direction / SECTOR + 0.5) % N_SECTORS, N_SECTORS)
    return np.hstack([sectors, count(speed / bin_widths[labels], N_SPEED_BINS)])


def _draw_bins(ax: Axes, centres: np.ndarray, heights: np.ndarray, colour: np.ndarray) -> None:
    observed, lower, upper = heights
    ax.bar(centres, observed, 0.92 * (centres[1] - centres[0]), color=colour, alpha=0.6)
    ax.vlines(centres, lower, upper, color="k", lw=1.1)


def _speed_limits(
    emission: CylindricalEmission, estimates: Parameters, probabilities: np.ndarray
) -> np.ndarray:
    """(n_classes,): where each class's speed axis ends."""
    _, speed_family = emission.families
    means = mean_speed(estimates["shape"], estimates["scale"], speed_family)
    member_speeds = np.where(emission.has_speed & (probabilities > 0.5), emission.speed, 0)
    return 1.15 * np.maximum(member_speeds.max(axis=1), 1.5 * means)


def _palette(n_classes: int) -> np.ndarray:
    """An RGBA colour for each class."""
    if n_classes > len(COLOURS):
        return colormaps["tab20"](np.arange(n_classes))
    return to_rgba_array(COLOURS[:n_classes])


def _speed_label(data: CylindricalData) -> str:
    return f"Speed, {plain(data.units)}" if data.units else "Speed"
