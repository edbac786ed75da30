"""Figures of a field's modes and their drivers."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from envbayes.data.core.errors import InputError, listing
from envbayes.inference.diagnostics.summary import (
    normal_multiplier,
)
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    add_legend,
    date_axis,
    one_panel,
    panel_grid,
    panels,
    plain,
)
from envbayes.inference.reporting.maps import Map, Places, colour_bar

BLUE, ORANGE = COLOURS[:2]
MAX_MAPS, SIDE = 9, 200  # the second is in cells, beyond which a map is thinned
LAGS, PAST = 36, 60


def scree(table: pd.DataFrame, n_modes: int, ax: Axes | None = None) -> Figure:
    """Each EOF's share of the variance, with North's sampling error."""
    figure, ax = one_panel(ax, (9, 3))
    for rows, colour, label in ((table[:n_modes], BLUE, "Kept"), (table[n_modes:], GREY, "Left")):
        ax.errorbar(
            rows.eof, rows.explained_variance, rows.north_error, fmt="o", color=colour, label=label
        )
    ax.set(xlabel="EOF", ylabel="Share of the variance", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    add_legend(ax)
    return figure


def modes(series: pd.DataFrame, patterns: xr.DataArray | None, shares: list[float]) -> Chart:
    """A row for each mode: any pattern, beside its series and that series' regression."""
    n, widths = series["mode"].nunique(), [1] if patterns is None else [2, 3]
    figure, axes = panels(n, len(widths), (9, 0.5 + 2.2 * n), width_ratios=widths)
    for row, (mode, rows) in zip(axes.reshape(n, -1), series.groupby("mode"), strict=True):
        if patterns is not None:
            _pattern_map(row[0], patterns, mode, shares)
        row[-1].plot(rows.time, rows.value, color=GREY, lw=0.8, label="Series")
        row[-1].plot(rows.time, rows.fitted, color=BLUE, lw=1.2, label="Its regression")
        date_axis(row[-1])
    figure.legend(*axes[-1].get_legend_handles_labels(), **LEGEND)
    return figure


def pattern_maps(
    patterns: xr.DataArray, shares: list[float], mode: int | None, ax: Axes | None = None
) -> Figure:
    """One mode's pattern or, with neither `mode` nor `ax`, a panel for each mode's."""
    numbers = patterns["mode"].to_numpy().tolist()
    if mode is not None and mode not in numbers:
        raise InputError(f"mode: there is no mode {mode!r}. Choose from: {listing(numbers, 20)}.")
    if mode is not None or ax is not None:
        figure, ax = one_panel(ax)
        _pattern_map(ax, patterns, mode or numbers[0], shares)
        return figure
    figure, axes = _map_panels(len(numbers))
    for panel, number in zip(axes, numbers, strict=True):
        _pattern_map(panel, patterns, number, shares)
    return figure


def forest(table: pd.DataFrame) -> Chart:
    """A panel for each term, as their units differ."""
    figure, axes = panel_grid(table.term.nunique(), 4, 0.9 + 0.3 * table["mode"].nunique())
    for ax, (term, rows) in zip(axes, table.groupby("term", sort=False), strict=True):
        at = rows["mode"].to_numpy()
        ax.errorbar(
            rows.ols,
            at + 0.22,
            xerr=normal_multiplier() * rows.ols_sd,
            fmt=".",
            color=GREY,
            lw=1,
            label="Least squares",
        )
        ax.hlines(at, rows.lower, rows.upper, BLUE, lw=2)
        ax.plot(rows["mean"], at, "o", color=BLUE, label="With ARMA errors")
        ax.axvline(0, color="k", lw=0.6)
        ax.set(
            title=_title(term), yticks=at, ylim=(at[-1] + 0.6, 0.5), ylabel="Mode" * (ax is axes[0])
        )
        ax.locator_params("x", nbins=4)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def effects(found: xr.Dataset) -> Chart:
    """A map of each term's effect, hatched where its interval holds zero."""
    figure, axes = _map_panels(found.sizes["term"])
    for ax, term in zip(axes, found["term"].values, strict=True):
        effect = found.sel(term=term)
        holds_zero = thinned((effect["lower"] < 0) & (effect["upper"] > 0))
        view = _field_map(ax, effect["mean"], _title(str(term)))
        view.hatch(holds_zero.lon, holds_zero.lat, holds_zero)
    return figure


def climatology(found: xr.Dataset) -> Chart:
    """Any maps of the annual and seasonal means, and the yearly cycle."""
    shown = {"Whole year": found["annual_mean"]} if "lat" in found.dims else {}
    if shown and "season" in found.dims:
        shown |= {
            str(name): found["seasonal_mean"].sel(season=name) for name in found["season"].values
        }
    figure, axes = panel_grid(len(shown) + 1, 2 if len(shown) in (1, 3) else 3, 2.7)
    limits = (
        np.nanquantile([thinned(one) for one in shown.values()], [0.01, 0.99]) if shown else None
    )
    for ax, (title, one) in zip(axes, shown.items(), strict=False):
        _field_map(ax, one, plain(title), limits)
    cycle = found["monthly_mean"]
    if shown:
        cycle = thinned(cycle).weighted(np.cos(np.deg2rad(thinned(cycle).lat))).mean(["lat", "lon"])
    axes[-1].plot(range(12), cycle, "o-", color=BLUE)
    axes[-1].set_xticks(range(12), [*"JFMAMJJASOND"])
    axes[-1].set(title="Yearly cycle", ylabel=plain(found["monthly_mean"].attrs["units"]))
    return figure


def residuals(series: pd.DataFrame) -> Chart:
    """A row for each mode: its residuals, their autocorrelation, and a normal Q-Q plot."""
    n = series["mode"].nunique()
    figure, axes = panels(n, 3, (9, 0.5 + 1.6 * n), width_ratios=[3, 2, 1.5], sharex="col")
    for (over, lagged, shape), (mode, rows) in zip(
        axes.reshape(n, 3), series.groupby("mode"), strict=True
    ):
        values, lags = rows.residual, range(1, min(LAGS, len(rows) // 3) + 1)
        over.plot(rows.time, values, color=BLUE, lw=0.6)
        over.set_ylabel(f"Mode {mode}")
        date_axis(over)
        band = normal_multiplier() / np.sqrt(len(rows))
        lagged.axhspan(-band, band, color=GREY, alpha=0.25, lw=0)
        lagged.vlines(lags, 0, [values.autocorr(lag) for lag in lags], BLUE)
        shape.plot(*stats.probplot(values, fit=False), ".", color=BLUE, ms=3)
        shape.axline((0, 0), slope=1, color="k", lw=0.6)
    for ax, title in zip(
        axes, ("Residuals", "Autocorrelation", "Against the normal"), strict=False
    ):
        ax.set_title(title, fontsize=10)
    return figure


def forecast(past: pd.DataFrame, future: pd.DataFrame) -> Chart:
    """A panel for each mode: the end of its series, and then its forecast."""
    n = past["mode"].nunique()
    figure, axes = panels(n, 1, (9, 0.7 + 1.6 * n), sharex=True)
    for ax, (mode, rows) in zip(axes, future.groupby("mode"), strict=True):
        before = past[past["mode"] == mode][-PAST:]
        ax.plot(before.time, before.value, color="k", lw=0.8, label="Series")
        ax.fill_between(
            rows.time, rows.lower, rows.upper, color=BLUE, alpha=0.2, lw=0, label="95% interval"
        )
        ax.plot(rows.time, rows["mean"], ".-", color=BLUE, label="Forecast")
        ax.plot(rows.time, rows.climatology, color=ORANGE, lw=0.8, label="Climatology")
        ax.set_ylabel(f"Mode {mode}")
        date_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def _title(term: str) -> str:
    return "trend, a decade" if term == "trend" else plain(term)


def thinned(field: xr.DataArray) -> xr.DataArray:
    """The field with at most `SIDE` cells along each axis."""
    return field.thin({axis: -(-field.sizes[axis] // SIDE) for axis in ("lat", "lon")})


def _map_panels(n: int) -> tuple[Chart, np.ndarray]:
    return panel_grid(n, 2 if n in (1, 2, 4) else 3, 2.7)


def _pattern_map(ax: Axes, patterns: xr.DataArray, mode: int, shares: list[float]) -> None:
    _field_map(ax, patterns.sel(mode=mode), f"Mode {mode}: {shares[mode - 1]:.0%}")


def _field_map(ax: Axes, field: xr.DataArray, title: str, limits: np.ndarray | None = None) -> Map:
    """Colours are centred on zero, unless there are `limits`. Grey cells have no value."""
    field = thinned(field)
    low, high = np.array([-1, 1]) * (float(abs(field).max()) or 1) if limits is None else limits
    lon, lat = np.meshgrid(field.lon, field.lat)
    view = Map(ax, Places(lon.ravel(), lat.ravel(), geographic=True), title)
    cmap = "RdBu_r" if limits is None else "viridis"
    layer = view.grid(field.lon, field.lat, field, cmap=cmap, vmin=low, vmax=high)
    ax.set_facecolor("#d9d9d9")
    colour_bar(layer, ax, plain(field.attrs.get("units", "")))
    return view
