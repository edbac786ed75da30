"""The figures. Each takes one of a fit's tables."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from envbayes.inference.reporting.figures import COLOURS, LEGEND, Chart, panel_grid, panels, plain
from envbayes.models.colocation.data.pairs import WHOLE, label

MAX_STATIONS, MAX_PROFILES = 18, 12
LENGTH = "Smoothing length, km"


def by_length(table: pd.DataFrame, column: str, axis: str) -> Chart:
    """A panel for each zone, and a line with 95% intervals for each station."""
    zones, styles = _zones(table), _styles(table)
    figure, axes = panel_grid(len(zones), 3, 3.8, sharex=True)
    nudge = 0.03 * np.ptp(table.smoothing) / len(styles)
    handles = {}
    for ax, zone in zip(axes, zones, strict=True):
        for n, (station, style) in enumerate(styles.items()):
            rows = table[(table.zone == zone) & (table.station == station)]
            x = rows.smoothing + nudge * (n - (len(styles) - 1) / 2)
            ax.vlines(x, rows.lower, rows.upper, color=style["color"], lw=1, alpha=0.6)
            (handles[station],) = ax.plot(x, rows[column], ms=4, lw=1.2, **style)
        ax.set(title="" if zone == WHOLE else zone, xlabel=LENGTH)
        _logarithmic(ax, table[column][table.zone == zone])
    axes[0].set_ylabel(plain(axis))
    figure.legend(handles.values(), map(plain, handles), **LEGEND)
    return figure


def by_station(table: pd.DataFrame, axis: str) -> Chart:
    stations = [*_styles(table)]
    grid = table.pivot(index="station", columns="smoothing", values="rmse").loc[stations]
    figure, (ax,) = panels(1, 1, (9, 4))
    for place, length in zip(np.linspace(0, 1, grid.shape[1]), grid, strict=True):
        x, colour = np.arange(len(grid)) + 0.5 * (place - 0.5), colormaps["viridis"](0.9 * place)
        ax.plot(x, grid[length], "o", color=colour, label=f"{label(length)} km")
    ax.set_xticks(range(len(grid)), map(plain, stations), rotation=45 * (len(grid) > 7))
    ax.set_ylabel(plain(axis))
    _logarithmic(ax, table.rmse)
    figure.legend(**LEGEND | {"ncols": 9, "columnspacing": 0.8, "handletextpad": 0})
    return figure


def uncertainty(table: pd.DataFrame, axis: str) -> Chart:
    figure, axes = panels(1, 2, (9, 4))
    styles = _styles(table)
    for ax, kind, name in zip(axes, ("uncertainty", "relative"), (axis, "Relative"), strict=True):
        for station, style in styles.items():
            rows = table[table.station == station]
            ax.plot("smoothing", f"satellite_{kind}", data=rows, ls="--", ms=4, **style)
            ax.plot("smoothing", f"ground_{kind}", data=rows, color=style["color"])
        ax.set(xlabel=LENGTH, ylabel=plain(name))
        _logarithmic(ax, table.filter(like=f"_{kind}").stack())
    figure.legend(axes[0].lines[::2], map(plain, styles), **LEGEND)
    return figure


def probabilities(table: pd.DataFrame) -> Chart:
    """A grid of stations and lengths for each zone."""
    zones, stations, lengths = _zones(table), [*_styles(table)], np.unique(table.smoothing)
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


def profiles(rows: pd.DataFrame, axis: str) -> Chart:
    shown = [one for _, one in rows.groupby("p")][:MAX_PROFILES]
    figure, axes = panel_grid(len(shown), 6, 4, sharey=True)
    for ax, one in zip(axes, shown, strict=True):
        # A line breaks where levels are missing.
        gaps = one.altitude.diff() > 1.5 * one.altitude.diff().median()
        broken = pd.concat([one[gaps][["altitude"]] - 1e-6, one]).sort_values("altitude")
        for name, colour in zip(("satellite", "ground"), COLOURS, strict=False):
            value, spread, km = broken[name], broken[f"{name}_uncertainty"], broken.altitude / 1000
            ax.fill_betweenx(km, value - spread, value + spread, color=colour, alpha=0.25, lw=0)
            ax.plot(value, km, color=colour, lw=0.9, label=name)
        first = one.iloc[0]
        title = f"{first.station}\n{first.profile}\n{label(first.smoothing)} km"
        ax.set_title(plain(title), size="small")
        ax.locator_params("x", nbins=3)
    axes[0].set_ylabel("Altitude, km")
    figure.legend(*axes[0].get_legend_handles_labels(), title=plain(axis), **LEGEND)
    return figure


def _zones(table: pd.DataFrame) -> list[str]:
    return [*table.zone.sort_values().unique()]


def _styles(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    markers = [marker for marker in "osv" for _ in COLOURS]
    chosen = zip(table.station.unique(), cycle(COLOURS), markers, strict=False)
    return {station: {"color": colour, "marker": marker} for station, colour, marker in chosen}


def _logarithmic(ax: Any, values: pd.Series) -> None:
    """Only where the values span a tenfold range, as narrower ones would get no labels."""
    if 0 < 10 * values.min() < values.max() < np.inf:
        ax.set_yscale("log")
