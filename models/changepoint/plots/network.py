"""Figures of a network and its change points."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, suggest
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    add_legend,
    date_axis,
    one_panel,
    panels,
    plain,
)
from envbayes.inference.reporting.maps import Map
from envbayes.inference.reporting.places import Places
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.data.weights import station_positions

BLUE, ORANGE = COLOURS[:2]
MARKERS = "os^Dv<>"
MAX_LABELS = 80  # of stations, in the plot of coverage
MAX_COLUMNS = 600
TRANSFORM_LABELS = {
    "none": "",
    "sqrt": " (square root)",
    "log": " (log)",
    "log1p": " (log of one more)",
}


def station_map(data: ChangePointData, ax: Axes | None = None) -> Figure:
    """The stations by area and type, larger where more complete, linked to their neighbours."""
    positions = station_positions(data.stations)
    if not positions:
        raise InputError("the stations have no positions to map. Name lon and lat, or x and y.")
    figure, panel = one_panel(ax, (9, 5))
    view = Map(panel, Places(*positions))
    view.links(np.transpose(data.weights.nonzero()))
    types = data.types if len(data.types) <= len(MARKERS) else []
    sizes = 12 + 50 * data.seen.mean(axis=0)
    for area, area_name in enumerate(data.areas):
        for type_index, type_name in enumerate(types or [""]):
            shown = data.area_index == area
            if types:
                shown &= data.type_index == type_index
            if shown.any():
                view.points(
                    at=shown,
                    size=sizes[shown],
                    marker=MARKERS[type_index],
                    color=COLOURS[area],
                    label=plain(f"{area_name} {type_name}".strip()),
                )
    if ax is None:
        panel.set_adjustable("datalim")
    add_legend(panel)
    return figure


def coverage(data: ChangePointData, ax: Axes | None = None) -> Figure:
    """A row for each station, shaded by the share of days with a reading."""
    days, n_stations = data.calendar.days, len(data.ids)
    width = pd.Timedelta(days=math.ceil((days[-1] - days[0]).days / MAX_COLUMNS))
    shares = pd.DataFrame(data.seen, days).resample(width).mean().fillna(0)
    edges = shares.index.append(shares.index[-1:] + width)
    order = np.lexsort([data.seen.argmax(axis=0), data.area_index])  # by area, then first reading
    figure, ax = one_panel(ax, (9, 1.2 + 0.1 * min(max(n_stations, 10), MAX_LABELS)))
    for area, name in enumerate(data.areas):
        rows = np.flatnonzero(data.area_index[order] == area)
        shades = LinearSegmentedColormap.from_list(name, ["white", COLOURS[area]])
        bounds = np.append(rows, rows[-1] + 1) - 0.5
        ax.pcolormesh(edges, bounds, shares.to_numpy().T[order[rows]], cmap=shades, vmin=0, vmax=1)
        ax.fill([], [], color=COLOURS[area], label=name)
    labelled = np.arange(n_stations if n_stations <= MAX_LABELS else 0)
    ax.set_yticks(labelled, map(plain, data.ids[order[labelled]]), fontsize=6.5)
    ax.invert_yaxis()
    _add_dates_and_legend(ax)
    return figure


def levels(table: pd.DataFrame, data: ChangePointData, ax: Axes | None = None) -> Figure:
    """Each area's level in each period."""
    figure, ax = one_panel(ax, (9, 3.4))
    for colour, (area, rows) in zip(COLOURS, table.groupby("area", sort=False), strict=False):
        _draw_estimates(ax, rows, colour, area, "o-")
    ax.set_ylabel("Level" + TRANSFORM_LABELS[data.options.transform])
    _add_dates_and_legend(ax)
    return figure


def difference(
    table: pd.DataFrame, change_points: pd.DataFrame, data: ChangePointData, ax: Axes | None = None
) -> Figure:
    """The difference in each period, less its seasonal part, with the steps fitted to it."""
    figure, ax = one_panel(ax, (9, 3.6))
    _draw_steps(ax, table, change_points, data)
    _add_dates_and_legend(ax)
    return figure


def difference_with_candidates(
    table: pd.DataFrame,
    change_points: pd.DataFrame,
    candidates: pd.DataFrame,
    data: ChangePointData,
) -> Figure:
    """The plot of `difference`, above the probability of a change at each date."""
    figure, (top, bottom) = panels(2, 1, (9, 4.6), sharex=True, height_ratios=[3, 1])
    _draw_steps(top, table, change_points, data)
    bottom.vlines(pd.to_datetime(candidates.date), 0, candidates.probability, ORANGE, lw=4)
    bottom.set(ylim=(0, 1), ylabel="Probability\nof a change")
    date_axis(bottom)
    figure.legend(**LEGEND)
    return figure


def station_series(
    filled: xr.Dataset, outliers: pd.DataFrame, station: str, ax: Axes | None = None
) -> Figure:
    """One station's readings, filled gaps and outliers."""
    ids = filled.indexes["station"]
    if station not in ids:
        raise InputError(f"there is no station '{station}'. {suggest(station, ids)}")
    rows = filled.sel(station=station).to_dataframe().asfreq("D")
    figure, ax = one_panel(ax, (9, 3))
    if "lower" in rows:
        label = f"{prob_label()} interval"
        ax.fill_between(
            rows.index, rows.lower, rows.upper, color=BLUE, alpha=0.2, lw=0, label=label
        )
    ax.plot(rows.value, color=BLUE, lw=0.7, label="Filled")
    ax.plot(rows.value.where(rows.observed.eq(True)), "k.-", lw=0.7, ms=2, label="Read")
    flagged = outliers[(outliers.station == station) & outliers.date.isin(rows.index)]
    ax.plot(flagged.date, flagged.value, "o", color=ORANGE, label="Outlier")
    ax.set_title(plain(station))
    _add_dates_and_legend(ax)
    return figure


def _draw_steps(
    ax: Axes, table: pd.DataFrame, change_points: pd.DataFrame, data: ChangePointData
) -> None:
    columns = table.columns.intersection(["mean", "lower", "upper", "raw"])
    table = table.assign(**table[columns].sub(table.seasonal, axis=0))
    _draw_estimates(ax, table, BLUE, "Estimate", "o")
    ax.plot(_midpoints(table), table.raw, "x", color=GREY, ms=4, label="Plain means")
    edges = [*table.start, table.end.iloc[-1]]
    ax.step(edges, [*table.fitted, table.fitted.iloc[-1]], "k", where="post", label="Steps")
    for number, date in enumerate(pd.to_datetime(change_points.date)):
        ax.axvline(date, color=ORANGE, ls="--", label=None if number else "Change point")
    quantity = "Treatment - control" if len(data.areas) > 1 else "Level"
    ax.set_ylabel(quantity + TRANSFORM_LABELS[data.options.transform])


def _draw_estimates(ax: Axes, rows: pd.DataFrame, colour: str, label: str, style: str) -> None:
    if "lower" in rows:
        ax.vlines(_midpoints(rows), rows.lower, rows.upper, colour, alpha=0.4, lw=2.5)
    ax.plot(_midpoints(rows), rows["mean"], style, color=colour, ms=3.5, lw=0.8, label=label)


def _midpoints(rows: pd.DataFrame) -> pd.Series:
    return rows.start + (rows.end - rows.start) / 2


def _add_dates_and_legend(ax: Axes) -> None:
    date_axis(ax)
    add_legend(ax)
