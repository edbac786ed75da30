"""Figures of a network and its change points."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.space.neighbours import flattened
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    date_axis,
    panels,
    plain,
)
from envbayes.models.changepoint.network import Network
from envbayes.models.changepoint.stations import positions

BLUE, ORANGE = COLOURS[:2]
MARKERS = "os^Dv<>"
MAX_LABELS, MAX_COLUMNS = 80, 600
SCALES = {"none": "", "sqrt": " (square root)", "log": " (log)", "log1p": " (log of one more)"}


def station_map(network: Network) -> Chart:
    if not (found := positions(network.stations)):
        raise InputError("the stations have no positions to map. Name lon and lat, or x and y.")
    x, y, stretch = flattened(*found)
    figure, (ax,) = panels(1, 1, (9, 5))
    links = np.column_stack([x, y])[np.transpose(network.weights.nonzero())]
    ax.add_collection(LineCollection([*links], colors=GREY, lw=0.5, alpha=0.5, zorder=0))
    types = network.types if len(network.types) <= len(MARKERS) else []
    for number, area in enumerate(network.areas):
        for kind, name in enumerate(types or [""]):
            if (at := (network.area == number) & (network.type == kind if types else True)).any():
                style = {"color": COLOURS[number], "label": plain(f"{area} {name}".strip())}
                ax.scatter(
                    x[at],
                    y[at],
                    12 + 50 * network.seen.mean(axis=0)[at],
                    marker=MARKERS[kind],
                    **style,
                )
    ax.set_aspect(stretch, "datalim")
    ax.set(xlabel="Longitude" if found[2] else "x", ylabel="Latitude" if found[2] else "y")
    figure.legend(**LEGEND)
    return figure


def coverage(network: Network) -> Chart:
    days, n = network.calendar.days, len(network.ids)
    step = pd.Timedelta(days=-(-(days[-1] - days[0]).days // MAX_COLUMNS))
    shares = pd.DataFrame(network.seen, days).resample(step).mean().fillna(0)
    edges = shares.index.append(shares.index[-1:] + step)
    order = np.lexsort([network.seen.argmax(axis=0), network.area])
    figure, (ax,) = panels(1, 1, (9, 1.2 + 0.1 * min(max(n, 10), MAX_LABELS)))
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


def levels(table: pd.DataFrame, network: Network) -> Chart:
    figure, (ax,) = panels(1, 1, (9, 3.4))
    for colour, (area, rows) in zip(COLOURS, table.groupby("area", sort=False), strict=False):
        _estimates(ax, rows, colour, area, "o-")
    ax.set_ylabel("Level" + SCALES[network.options.transform])
    return _dated(figure, ax)


def difference(
    table: pd.DataFrame, found: pd.DataFrame, network: Network, candidates: Any = None
) -> Chart:
    rows = 1 if candidates is None else 2
    figure, axes = panels(rows, 1, (9, 2.6 + rows), sharex=True, height_ratios=[3, 1][:rows])
    columns = table.columns.intersection(["mean", "lower", "upper", "raw"])
    table = table.assign(**table[columns].sub(table.seasonal, axis=0))
    _estimates(axes[0], table, BLUE, "Estimate", "o")
    axes[0].plot(_middles(table), table.raw, "x", color=GREY, ms=4, label="Plain means")
    edges = [*table.start, table.end.iloc[-1]]
    axes[0].step(edges, [*table.fitted, table.fitted.iloc[-1]], "k", where="post", label="Steps")
    for number, date in enumerate(pd.to_datetime(found.date)):
        axes[0].axvline(date, color=ORANGE, ls="--", label=None if number else "Change point")
    what = "Treatment - control" if len(network.areas) > 1 else "Level"
    axes[0].set_ylabel(what + SCALES[network.options.transform])
    if candidates is not None:
        axes[1].vlines(pd.to_datetime(candidates.date), 0, candidates.probability, ORANGE, lw=4)
        axes[1].set(ylim=(0, 1), ylabel="Probability\nof a change")
    return _dated(figure, axes[-1])


def series(filled: xr.Dataset, outliers: pd.DataFrame, station: str) -> Chart:
    if station not in (ids := filled.indexes["station"]):
        raise InputError(f"there is no station '{station}'. {suggest(station, ids)}")
    rows = filled.sel(station=station).to_dataframe().asfreq("D")
    figure, (ax,) = panels(1, 1, (9, 3))
    if "lower" in rows:
        band = {"color": BLUE, "alpha": 0.2, "lw": 0, "label": "95% interval"}
        ax.fill_between(rows.index, rows.lower, rows.upper, **band)
    ax.plot(rows.value, color=BLUE, lw=0.7, label="Filled")
    ax.plot(rows.value.where(rows.observed.eq(True)), "k.-", lw=0.7, ms=2, label="Read")
    own = outliers[(outliers.station == station) & outliers.date.isin(rows.index)]
    ax.plot(own.date, own.value, "o", color=ORANGE, label="Outlier")
    ax.set_title(plain(station))
    return _dated(figure, ax)


def _middles(rows: pd.DataFrame) -> pd.Series:
    return rows.start + (rows.end - rows.start) / 2


def _estimates(ax: Any, rows: pd.DataFrame, colour: str, label: str, style: str) -> None:
    if "lower" in rows:
        ax.vlines(_middles(rows), rows.lower, rows.upper, colour, alpha=0.4, lw=2.5)
    ax.plot(_middles(rows), rows["mean"], style, color=colour, ms=3.5, lw=0.8, label=label)


def _dated(figure: Chart, ax: Any) -> Chart:
    date_axis(ax)
    figure.legend(**LEGEND)
    return figure
