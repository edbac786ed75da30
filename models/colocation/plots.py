"""The figures. Each takes one of a fit's tables."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.inference.reporting.figures import (
    COLOURS,
    LEGEND,
    add_legend,
    one_panel,
    panel_grid,
    panels,
    plain,
)
from envbayes.models.colocation.data.pairs import WHOLE
from envbayes.models.colocation.data.table import label

MAX_STATIONS = 18  # as many as have distinct colours and markers
MAX_PROFILES = 12
LENGTH = "Smoothing length, km"


def by_length(table: pd.DataFrame, column: str, ylabel: str, ax: Axes | None = None) -> Figure:
    """Draw a column against length, with its intervals, in a line for each station.

    Each zone has a panel, so `ax` is for a table of one zone.
    """
    zones, styles = _zones(table), _station_styles(table)
    figure: Figure
    if ax is None:
        figure, grid = panel_grid(len(zones), 3, 3.8, sharex=True)
        axes = list(grid)
    else:
        figure, ax = one_panel(ax)
        axes = [ax]
    offset = 0.03 * np.ptp(table.smoothing) / len(styles)  # keeps the stations' bars apart
    lines = {}
    for panel, zone in zip(axes, zones, strict=True):
        for number, (station, style) in enumerate(styles.items()):
            rows = table[(table.zone == zone) & (table.station == station)]
            x = rows.smoothing + offset * (number - (len(styles) - 1) / 2)
            panel.vlines(x, rows.lower, rows.upper, color=style["color"], lw=1, alpha=0.6)
            (line,) = panel.plot(x, rows[column], ms=4, lw=1.2, label=plain(station), **style)
            lines[station] = line
        panel.set(title="" if zone == WHOLE else zone, xlabel=LENGTH)
        _log_scale_if_wide(panel, table[column][table.zone == zone])
    axes[0].set_ylabel(plain(ylabel))
    if ax is None:
        figure.legend(lines.values(), map(plain, lines), **LEGEND)
    else:
        add_legend(ax, list(lines.values()))
    return figure


def by_station(table: pd.DataFrame, ylabel: str, ax: Axes | None = None) -> Figure:
    """Draw one zone's RMSE by station, with a point for each length."""
    stations = list(_station_styles(table))
    grid = table.pivot(index="station", columns="smoothing", values="rmse").loc[stations]
    figure, panel = one_panel(ax, (9, 4))
    for fraction, length in zip(np.linspace(0, 1, grid.shape[1]), grid, strict=True):
        x = np.arange(len(stations)) + 0.5 * (fraction - 0.5)
        colour = colormaps["viridis"](0.9 * fraction)
        panel.plot(x, grid[length], "o", color=colour, label=f"{label(length)} km")
    rotation = 45 if len(stations) > 7 else 0
    panel.set_xticks(range(len(stations)), map(plain, stations), rotation=rotation)
    panel.set_ylabel(plain(ylabel))
    _log_scale_if_wide(panel, table.rmse)
    if ax is None:  # the paper's nine lengths fit in one row
        figure.legend(**LEGEND | {"ncols": 9, "columnspacing": 0.8, "handletextpad": 0})
    else:
        add_legend(ax)
    return figure


def uncertainty(table: pd.DataFrame, ylabel: str) -> Figure:
    """Draw one zone's stated uncertainties against length: absolute, and then relative."""
    figure, axes = panels(1, 2, (9, 4))
    styles = _station_styles(table)
    for ax, kind, name in zip(axes, ("uncertainty", "relative"), (ylabel, "Relative"), strict=True):
        for station, style in styles.items():
            rows = table[table.station == station]
            ax.plot("smoothing", f"satellite_{kind}", data=rows, ls="--", ms=4, **style)
            ax.plot("smoothing", f"ground_{kind}", data=rows, color=style["color"])
        ax.set(xlabel=LENGTH, ylabel=plain(name))
        _log_scale_if_wide(ax, table.filter(like=f"_{kind}").stack())
    figure.legend(axes[0].lines[::2], map(plain, styles), **LEGEND)
    return figure


def probabilities(table: pd.DataFrame) -> Figure:
    """Draw `probability_best` in percent, on a grid of stations and lengths for each zone."""
    zones = _zones(table)
    stations = list(_station_styles(table))
    lengths = np.unique(table.smoothing)
    figure, axes = panel_grid(len(zones), 2, 1 + 0.25 * len(stations), sharey=True)
    for ax, zone in zip(axes, zones, strict=True):
        grid = table[table.zone == zone].pivot(index="station", columns="smoothing")
        values = grid["probability_best"].reindex(index=stations, columns=lengths).to_numpy(float)
        ax.imshow(values, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for row, column in np.argwhere(values >= 0.05):
            value = values[row, column]
            style = {"color": "w" if value > 0.6 else "k", "ha": "center", "va": "center"}
            ax.text(column, row, f"{100 * value:.0f}", size=8, **style)
        step = 1 + len(lengths) // 12
        ax.set_xticks(range(0, len(lengths), step), map(label, lengths[::step]))
        ax.set_yticks(range(len(stations)), map(plain, stations))
        ax.set_title("whole column" if zone == WHOLE else zone)
    figure.supxlabel(LENGTH, size="medium")
    return figure


def profiles(rows: pd.DataFrame, quantity: str) -> Figure:
    """Draw both instruments' profiles from rows of `Pairs`, in a panel for each overpass."""
    overpasses = [overpass for _, overpass in rows.groupby("overpass_index")][:MAX_PROFILES]
    figure, axes = panel_grid(len(overpasses), 6, 4, sharey=True)
    for ax, overpass in zip(axes, overpasses, strict=True):
        # A blank row breaks the line where levels are missing.
        spacing = overpass.altitude.diff()
        blanks = overpass[spacing > 1.5 * spacing.median()][["altitude"]] - 1e-6
        levels = pd.concat([blanks, overpass]).sort_values("altitude")
        km = levels.altitude / 1000
        for instrument, colour in zip(("satellite", "ground"), COLOURS, strict=False):
            value, sd = levels[instrument], levels[f"{instrument}_uncertainty"]
            ax.fill_betweenx(km, value - sd, value + sd, color=colour, alpha=0.25, lw=0)
            ax.plot(value, km, color=colour, lw=0.9, label=instrument)
        first = overpass.iloc[0]
        title = f"{first.station}\n{first.profile}\n{label(first.smoothing)} km"
        ax.set_title(plain(title), size="small")
        ax.locator_params("x", nbins=3)
    axes[0].set_ylabel("Altitude, km")
    figure.legend(*axes[0].get_legend_handles_labels(), title=plain(quantity), **LEGEND)
    return figure


def _zones(table: pd.DataFrame) -> list[str]:
    return [*table.zone.sort_values().unique()]


def _station_styles(table: pd.DataFrame) -> dict[str, dict[str, str]]:
    markers = [marker for marker in "osv" for _ in COLOURS]
    chosen = zip(table.station.unique(), cycle(COLOURS), markers, strict=False)
    return {station: {"color": colour, "marker": marker} for station, colour, marker in chosen}


def _log_scale_if_wide(ax: Axes, values: pd.Series) -> None:
    """Only where the values span a tenfold range, as narrower ones would get no labels."""
    if 0 < 10 * values.min() < values.max() < np.inf:
        ax.set_yscale("log")
