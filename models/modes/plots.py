"""Figures of a field's modes and their drivers."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.regridding import on_regular_grid
from envbayes.inference.diagnostics.summary import normal_multiplier, prob_label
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
from envbayes.inference.reporting.maps import Map, colour_bar
from envbayes.inference.reporting.places import Places
from envbayes.models.modes.data.terms import TREND

BLUE, ORANGE = COLOURS[:2]
MAX_MAPS = 9  # of effects, in one figure
MAX_SIDE = 200  # cells along an axis, beyond which a map is thinned
MAX_LAGS = 36  # of the residuals' autocorrelation
PAST_MONTHS = 60  # shown before a forecast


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
    n_modes = series["mode"].nunique()
    widths = [1] if patterns is None else [2, 3]
    figure, axes = panels(n_modes, len(widths), (9, 0.5 + 2.2 * n_modes), width_ratios=widths)
    for row, (mode, rows) in zip(axes.reshape(n_modes, -1), series.groupby("mode"), strict=True):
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


def forest(table: pd.DataFrame, prob: float) -> Chart:
    """The coefficients beside least squares, with a panel for each term, as their units differ."""
    figure, axes = panel_grid(table.term.nunique(), 4, 0.9 + 0.3 * table["mode"].nunique())
    for ax, (term, rows) in zip(axes, table.groupby("term", sort=False), strict=True):
        y = rows["mode"].to_numpy()
        margin = normal_multiplier(prob) * rows.ols_sd
        ax.errorbar(
            rows.ols, y + 0.22, xerr=margin, fmt=".", color=GREY, lw=1, label="Least squares"
        )
        ax.hlines(y, rows.lower, rows.upper, BLUE, lw=2)
        ax.plot(rows["mean"], y, "o", color=BLUE, label="With ARMA errors")
        ax.axvline(0, color="k", lw=0.6)
        ax.set(title=_title(term), yticks=y, ylim=(y[-1] + 0.6, 0.5))
        ax.locator_params("x", nbins=4)
    axes[0].set_ylabel("Mode")
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def effects(maps: Sequence[xr.Dataset]) -> Chart:
    """A map of each term's effect, hatched where its interval holds zero."""
    figure, axes = _map_panels(len(maps))
    for ax, effect in zip(axes, maps, strict=True):
        holds_zero = thinned((effect["lower"] < 0) & (effect["upper"] > 0))
        view = _field_map(ax, effect["mean"], _title(effect["term"].item()))
        view.hatch(holds_zero.lon, holds_zero.lat, holds_zero)
    return figure


def climatology(means: xr.Dataset) -> Chart:
    """Any maps of the annual and seasonal means, and the yearly cycle."""
    maps = {}
    if "lat" in means.coords:
        maps["Whole year"] = means["annual_mean"]
        if "season" in means.dims:
            for season in means["season"].values:
                maps[str(season)] = means["seasonal_mean"].sel(season=season)
    cycle = means["monthly_mean"]
    if maps and cycle.dropna("month", how="all").sizes["month"] == 1:  # one season has no cycle
        figure, axes = _map_panels(1)
        mean = means["annual_mean"]
        _field_map(axes[0], mean, "Mean", np.nanquantile(thinned(mean), [0.01, 0.99]))
        return figure
    figure, axes = panel_grid(len(maps) + 1, 2 if len(maps) in (1, 3) else 3, 2.7)
    if maps:
        limits = np.nanquantile([thinned(field) for field in maps.values()], [0.01, 0.99])
        for ax, (title, field) in zip(axes[:-1], maps.items(), strict=True):
            _field_map(ax, field, plain(title), limits)
        cycle = thinned(cycle)
        cycle = cycle.weighted(np.cos(np.deg2rad(cycle.lat))).mean(["lat", "lon"])
    axes[-1].plot(range(12), cycle, "o-", color=BLUE)
    axes[-1].set_xticks(range(12), list("JFMAMJJASOND"))
    axes[-1].set(title="Yearly cycle", ylabel=plain(means["monthly_mean"].attrs["units"]))
    return figure


def residuals(series: pd.DataFrame, prob: float) -> Chart:
    """A row for each mode: its residuals, their autocorrelation, and a normal Q-Q plot."""
    n_modes = series["mode"].nunique()
    size = (9, 0.5 + 1.6 * n_modes)
    figure, axes = panels(n_modes, 3, size, width_ratios=[3, 2, 1.5], sharex="col")
    for row, (mode, rows) in zip(axes.reshape(n_modes, 3), series.groupby("mode"), strict=True):
        time_ax, lag_ax, quantile_ax = row
        values = rows.residual
        time_ax.plot(rows.time, values, color=BLUE, lw=0.6)
        time_ax.set_ylabel(f"Mode {mode}")
        date_axis(time_ax)

        lags = range(1, min(MAX_LAGS, len(rows) // 3) + 1)
        band = normal_multiplier(prob) / np.sqrt(len(rows))
        lag_ax.axhspan(-band, band, color=GREY, alpha=0.25, lw=0)
        lag_ax.vlines(lags, 0, [values.autocorr(lag) for lag in lags], BLUE)

        quantile_ax.plot(*stats.probplot(values, fit=False), ".", color=BLUE, ms=3)
        quantile_ax.axline((0, 0), slope=1, color="k", lw=0.6)
    titles = ("Residuals", "Autocorrelation", "Against the normal")
    for ax, title in zip(axes[:3], titles, strict=True):
        ax.set_title(title, fontsize=10)
    return figure


def forecast(past: pd.DataFrame, future: pd.DataFrame, prob: float) -> Chart:
    """A panel for each mode: the end of its series, and then its forecast."""
    n_modes = past["mode"].nunique()
    label = f"{prob_label(prob)} interval"
    figure, axes = panels(n_modes, 1, (9, 0.7 + 1.6 * n_modes), sharex=True)
    for ax, (mode, rows) in zip(axes, future.groupby("mode"), strict=True):
        before = past[past["mode"] == mode][-PAST_MONTHS:]
        ax.plot(before.time, before.value, color="k", lw=0.8, label="Series")
        ax.fill_between(rows.time, rows.lower, rows.upper, color=BLUE, alpha=0.2, lw=0, label=label)
        ax.plot(rows.time, rows["mean"], ".-", color=BLUE, label="Forecast")
        ax.plot(rows.time, rows.climatology, color=ORANGE, lw=0.8, label="Climatology")
        ax.set_ylabel(f"Mode {mode}")
        date_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def projection(fitted: pd.DataFrame, projected: pd.DataFrame) -> Chart:
    """A panel for each mode: its fitted series, and another field's projection."""
    n_modes = fitted["mode"].nunique()
    figure, axes = panels(n_modes, 1, (9, 0.7 + 1.6 * n_modes), sharex=True)
    for ax, (mode, rows) in zip(axes, projected.groupby("mode"), strict=True):
        own = fitted[fitted["mode"] == mode]
        ax.plot(own.time, own.value, color=GREY, lw=0.8, label="Fitted series")
        ax.plot(rows.time, rows.value, ".-", color=BLUE, lw=0.8, ms=3, label="Projection")
        ax.set_ylabel(f"Mode {mode}")
        date_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def _title(term: str) -> str:
    return "trend, a decade" if term == TREND else plain(term)


def thinned(field: xr.DataArray) -> xr.DataArray:
    """The field on a regular grid, with at most `MAX_SIDE` cells along each axis."""
    if "lat" not in field.dims:
        return on_regular_grid(field, MAX_SIDE)
    return field.thin({axis: math.ceil(field.sizes[axis] / MAX_SIDE) for axis in ("lat", "lon")})


def _map_panels(n: int) -> tuple[Chart, np.ndarray]:
    return panel_grid(n, 2 if n in (1, 2, 4) else 3, 2.7)


def _pattern_map(ax: Axes, patterns: xr.DataArray, mode: int, shares: list[float]) -> None:
    _field_map(ax, patterns.sel(mode=mode), f"Mode {mode}: {shares[mode - 1]:.0%}")


def _field_map(ax: Axes, field: xr.DataArray, title: str, limits: np.ndarray | None = None) -> Map:
    """Colours are centred on zero, unless there are `limits`. Grey cells have no value."""
    field = thinned(field)
    if limits is None:
        high = float(abs(field).max()) or 1
        low = -high
    else:
        low, high = limits
    lon, lat = np.meshgrid(field.lon, field.lat)
    view = Map(ax, Places(lon.ravel(), lat.ravel(), geographic=True), title)
    cmap = "RdBu_r" if limits is None else "viridis"
    layer = view.grid(field.lon, field.lat, field, cmap=cmap, vmin=low, vmax=high)
    ax.set_facecolor("#d9d9d9")
    colour_bar(layer, ax, plain(field.attrs.get("units", "")))
    return view
