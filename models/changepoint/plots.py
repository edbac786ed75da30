"""Figures of a network and its change points."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, suggest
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
from envbayes.inference.reporting.maps import Map, Places
from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.data.weights import positions

BLUE, ORANGE = COLOURS[:2]
MARKERS = "os^Dv<>"
MAX_LABELS, MAX_COLUMNS = 80, 600
SCALES = {"none": "", "sqrt": " (square root)", "log": " (log)", "log1p": " (log of one more)"}


def station_map(network: Network, ax: Axes | None = None) -> Figure:
    """The stations by area and type, larger where more complete, linked to their neighbours."""
    coordinates = positions(network.stations)
    if not coordinates:
        raise InputError("the stations have no positions to map. Name lon and lat, or x and y.")
    figure, panel = one_panel(ax, (9, 5))
    view = Map(panel, Places(*coordinates))
    view.links(np.transpose(network.weights.nonzero()))
    types = network.types if len(network.types) <= len(MARKERS) else []
    sizes = 12 + 50 * network.seen.mean(axis=0)
    for number, area in enumerate(network.areas):
        for kind, name in enumerate(types or [""]):
            at = network.area == number
            if types:
                at &= network.type == kind
            if at.any():
                label, colour = plain(f"{area} {name}".strip()), COLOURS[number]
                view.points(at=at, size=sizes[at], marker=MARKERS[kind], color=colour, label=label)
    if ax is None:
        panel.set_adjustable("datalim")
    add_legend(panel)
    return figure


def coverage(network: Network, ax: Axes | None = None) -> Figure:
    """A row for each station, shaded by the share of days with a reading."""
    days, n = network.calendar.days, len(network.ids)
    step = pd.Timedelta(days=-(-(days[-1] - days[0]).days // MAX_COLUMNS))
    shares = pd.DataFrame(network.seen, days).resample(step).mean().fillna(0)
    edges = shares.index.append(shares.index[-1:] + step)
    order = np.lexsort([network.seen.argmax(axis=0), network.area])
    figure, ax = one_panel(ax, (9, 1.2 + 0.1 * min(max(n, 10), MAX_LABELS)))
    for number, area in enumerate(network.areas):
        rows = np.flatnonzero(network.area[order] == number)
        shades = LinearSegmentedColormap.from_list(area, ["white", COLOURS[number]])
        bounds = np.append(rows, rows[-1] + 1) - 0.5
        ax.pcolormesh(edges, bounds, shares.to_numpy().T[order[rows]], cmap=shades, vmin=0, vmax=1)
        ax.fill([], [], color=COLOURS[number], label=area)
    labelled = np.arange(n if n <= MAX_LABELS else 0)
    ax.set_yticks(labelled, map(plain, network.ids[order[labelled]]), fontsize=6.5)
    ax.invert_yaxis()
    return _dated(figure, ax)


def levels(table: pd.DataFrame, network: Network, ax: Axes | None = None) -> Figure:
    """Each area's level in each period."""
    figure, ax = one_panel(ax, (9, 3.4))
    for colour, (area, rows) in zip(COLOURS, table.groupby("area", sort=False), strict=False):
        _estimates(ax, rows, colour, area, "o-")
    ax.set_ylabel("Level" + SCALES[network.options.transform])
    return _dated(figure, ax)


def difference(
    table: pd.DataFrame,
    found: pd.DataFrame,
    network: Network,
    candidates: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The difference and its steps and, without `ax`, each candidate's probability below them."""
    figure: Figure
    if candidates is None or ax is not None:
        figure, ax = one_panel(ax, (9, 3.6))
        _steps(ax, table, found, network)
        return _dated(figure, ax)
    figure, (top, bottom) = panels(2, 1, (9, 4.6), sharex=True, height_ratios=[3, 1])
    _steps(top, table, found, network)
    bottom.vlines(pd.to_datetime(candidates.date), 0, candidates.probability, ORANGE, lw=4)
    bottom.set(ylim=(0, 1), ylabel="Probability\nof a change")
    date_axis(bottom)
    figure.legend(**LEGEND)
    return figure


def _steps(ax: Axes, table: pd.DataFrame, found: pd.DataFrame, network: Network) -> None:
    columns = table.columns.intersection(["mean", "lower", "upper", "raw"])
    table = table.assign(**table[columns].sub(table.seasonal, axis=0))
    _estimates(ax, table, BLUE, "Estimate", "o")
    ax.plot(_middles(table), table.raw, "x", color=GREY, ms=4, label="Plain means")
    edges = [*table.start, table.end.iloc[-1]]
    ax.step(edges, [*table.fitted, table.fitted.iloc[-1]], "k", where="post", label="Steps")
    for number, date in enumerate(pd.to_datetime(found.date)):
        ax.axvline(date, color=ORANGE, ls="--", label=None if number else "Change point")
    what = "Treatment - control" if len(network.areas) > 1 else "Level"
    ax.set_ylabel(what + SCALES[network.options.transform])


def series(
    filled: xr.Dataset, outliers: pd.DataFrame, station: str, ax: Axes | None = None
) -> Figure:
    """One station's readings, filled gaps and outliers."""
    if station not in (ids := filled.indexes["station"]):
        raise InputError(f"there is no station '{station}'. {suggest(station, ids)}")
    rows = filled.sel(station=station).to_dataframe().asfreq("D")
    figure, ax = one_panel(ax, (9, 3))
    if "lower" in rows:
        band: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "lw": 0, "label": "95% interval"}
        ax.fill_between(rows.index, rows.lower, rows.upper, **band)
    ax.plot(rows.value, color=BLUE, lw=0.7, label="Filled")
    ax.plot(rows.value.where(rows.observed.eq(True)), "k.-", lw=0.7, ms=2, label="Read")
    flagged = outliers[(outliers.station == station) & outliers.date.isin(rows.index)]
    ax.plot(flagged.date, flagged.value, "o", color=ORANGE, label="Outlier")
    ax.set_title(plain(station))
    return _dated(figure, ax)


def _middles(rows: pd.DataFrame) -> pd.Series:
    return rows.start + (rows.end - rows.start) / 2


def _estimates(ax: Axes, rows: pd.DataFrame, colour: str, label: str, style: str) -> None:
    if "lower" in rows:
        ax.vlines(_middles(rows), rows.lower, rows.upper, colour, alpha=0.4, lw=2.5)
    ax.plot(_middles(rows), rows["mean"], style, color=colour, ms=3.5, lw=0.8, label=label)


def _dated(figure: Figure, ax: Axes) -> Figure:
    date_axis(ax)
    add_legend(ax)
    return figure
