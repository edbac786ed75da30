"""Figures of a forecast, and of a backtest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from envbayes.inference.reporting.figures import COLOURS, GREY, Chart, panels

PIT_BINS = 20


def maps(forecast: pd.DataFrame, counts: xr.DataArray) -> Chart:
    """Four maps on one colour scale; for sites without positions, a ranked interval plot."""
    if not has_positions(counts):
        return _ranked(forecast)
    time = forecast.time.iloc[0]
    titles = {
        "observed": f"Observed, {time}",
        "mean": f"Predicted mean, {time}",
        "lower": "Lower bound (2.5%)",
        "upper": "Upper bound (97.5%)",
    }
    figure, axes = panels(2, 2, (9, 7), sharex=True, sharey=True)
    norm = PowerNorm(0.5, 0, max(forecast.upper.quantile(0.98), 1))
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        dots = draw_map(ax, counts, forecast[column].to_numpy(), "viridis", norm)
        ax.set(title=title if forecast[column].notna().any() else f"No counts for {time}")
    figure.colorbar(dots, ax=axes, shrink=0.6, extend="max", label="Count at a site")
    return figure


def has_positions(sites: xr.DataArray) -> bool:
    return "lon" in sites.coords and bool((sites.lon + sites.lat).notnull().any())


def draw_map(ax: Any, sites: xr.DataArray, values: np.ndarray, colours: str, norm: Any) -> Any:
    """A dot for each site, which is an open circle where there is no value."""
    lon, lat, blank = sites.lon.to_numpy(), sites.lat.to_numpy(), np.isnan(values)
    if np.nanmax(lon) - np.nanmin(lon) > 180:  # a survey that straddles the edge of its convention
        lon = min(lon % 360, (lon + 180) % 360 - 180, key=lambda x: np.nanmax(x) - np.nanmin(x))
    size = float(np.clip(11_000 / len(values), 3, 90))
    ax.scatter(lon[blank], lat[blank], size, facecolors="none", edgecolors=GREY, lw=0.5)
    ax.set(xlabel="Longitude", ylabel="Latitude")
    ax.set_aspect(1 / max(np.cos(np.deg2rad(np.nanmean(lat))), 0.1))
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    ax.label_outer()
    return ax.scatter(lon, lat, size, values, cmap=colours, norm=norm, lw=0)


def _ranked(forecast: pd.DataFrame) -> Chart:
    ranked = forecast.dropna(subset="mean").sort_values("mean")
    rank = np.arange(1, len(ranked) + 1)
    figure, (ax,) = panels(1, 1, (9, 4))
    ax.fill_between(rank, ranked.lower, ranked.upper, step="mid", alpha=0.2, label="95% interval")
    ax.plot(rank, ranked["mean"], color=COLOURS[0], label="Predicted mean")
    if ranked.observed.notna().any():
        ax.plot(rank, ranked.observed, ".", color=COLOURS[1], ms=4, label="Observed")
    ax.set(xlabel="Sites, ranked by predicted mean", ylabel=f"Count in {ranked.time.iloc[0]}")
    ax.legend(frameon=False)
    return figure


def along_time(ax: Any, labels: Any, most: int = 8) -> np.ndarray:
    """Make an axis one of years or of dates, and return the labels' places on it."""
    labels = np.array(list(labels))
    if labels.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:.0f}"))
        return labels
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=most))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return labels.astype("datetime64[D]")


def scores(table: pd.DataFrame, labels: Mapping[str, str]) -> Chart:
    figure, axes = panels(1, 2, (9, 3.8))
    for ax, (key, title) in zip(
        axes, {"mspe": "Squared error (MSPE)", "crps": "CRPS"}.items(), strict=True
    ):
        _by_time(ax, table[key], labels)
        ax.set(ylabel=title)
    figure.legend(handles=axes[0].lines, frameon=False, ncols=5, loc="outside lower center")
    return figure


def pit(values: pd.Series) -> Chart:
    figure, (ax,) = panels(1, 1, (9, 3))
    ax.hist(values, PIT_BINS, (0, 1), density=True, color=COLOURS[0], edgecolor="white")
    ax.axhline(1, color="black", ls="--", lw=1, label="A calibrated forecast")
    ax.set(xlabel="Share of the forecast below the observed count", ylabel="Density", xlim=(0, 1))
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def coverage(values: pd.DataFrame, table: pd.DataFrame, labels: Mapping[str, str]) -> Chart:
    figure, (curve, series) = panels(1, 2, (9, 4), width_ratios=(2, 3))
    levels = np.linspace(0, 1, 101)[:-1]
    for n, name in enumerate(values):
        distance = np.sort(np.abs(2 * values[name].dropna() - 1))
        curve.plot(levels, np.searchsorted(distance, levels) / len(distance), **_style(n))
    curve.plot([0, 1], [0, 1], "k--", lw=1, zorder=4)
    curve.set(xlabel="Stated level of the interval", ylabel="Counts inside it", aspect=1)
    _by_time(series, table.coverage_95, labels)
    figure.legend(handles=list(series.lines), frameon=False, ncols=5, loc="outside lower center")
    series.axhline(0.95, color="black", ls="--", lw=1)
    series.set(ylabel="Counts inside the 95% interval")
    for axis in (curve.xaxis, curve.yaxis, series.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def totals(table: pd.DataFrame) -> Chart:
    figure, (ax,) = panels(1, 1, (9, 3.5))
    times, colour = along_time(ax, table.time), COLOURS[0]
    ends = table.surveyed_lower, table.surveyed_upper
    ax.vlines(times, *ends, color=colour, lw=6, alpha=0.3, label="95% interval")
    ax.plot(times, table.surveyed_mean, "D", color=colour, ms=5, label="Predicted")
    ax.plot(times, table.observed, "x", color=COLOURS[1], ms=8, mew=2, label="Observed")
    ax.set(ylabel="Total count", ylim=(0, None))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _by_time(ax: Any, score: pd.Series, labels: Mapping[str, str]) -> None:
    wide = score.unstack()
    times = along_time(ax, wide.index)
    for n, name in enumerate(score.index.unique("forecast")):
        ax.plot(times, wide[name], marker="o", ms=3, label=labels[name].capitalize(), **_style(n))


def _style(n: int) -> dict[str, Any]:
    """The model comes first, and stands out."""
    return {"color": COLOURS[n], "lw": 1.1 if n else 2.4, "zorder": 2 if n else 3}
