"""Figures of an analog forecast."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter

from envbayes.data.embedding import superimpose
from envbayes.inference.story import COLOURS, GREY, Chart, panels


def maps(forecast: pd.DataFrame, counts: xr.DataArray) -> Chart:
    """Four maps on one colour scale; for sites without positions, a ranked interval plot."""
    if "lon" not in counts.coords or (counts.lon + counts.lat).isnull().all():
        return _ranked(forecast)
    lon, lat, year = counts.lon.to_numpy(), counts.lat.to_numpy(), forecast.time.iloc[0]
    if np.nanmax(lon) - np.nanmin(lon) > 180:  # a survey that straddles the edge of its convention
        lon = min(lon % 360, (lon + 180) % 360 - 180, key=lambda x: np.nanmax(x) - np.nanmin(x))
    titles = {
        "observed": f"Observed, {year}",
        "mean": f"Predicted mean, {year}",
        "lower": "Lower bound (2.5%)",
        "upper": "Upper bound (97.5%)",
    }
    figure, axes = panels(2, 2, (9, 7), sharex=True, sharey=True)
    norm = PowerNorm(0.5, 0, max(forecast.upper.quantile(0.98), 1))
    size = float(np.clip(11_000 / len(forecast), 3, 90))
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        blank = forecast[column].isna().to_numpy()
        ax.scatter(lon[blank], lat[blank], size, facecolors="none", edgecolors=GREY, lw=0.5)
        dots = ax.scatter(lon, lat, size, forecast[column], cmap="viridis", norm=norm, lw=0)
        ax.set(title=f"No counts for {year}" if blank.all() else title)
        ax.set(xlabel="Longitude", ylabel="Latitude")
        ax.set_aspect(1 / max(np.cos(np.deg2rad(np.nanmean(lat))), 0.1))
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        ax.label_outer()
    figure.colorbar(dots, ax=axes, shrink=0.6, extend="max", label="Count at a site")
    return figure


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


def analogs(table: pd.DataFrame, forecast: pd.DataFrame, training: xr.DataArray) -> Chart:
    year = forecast.time.iloc[0]
    figure, (top, bottom) = panels(2, 1, (9, 5.5), sharex=True)
    top.bar(table.year, table.weight, color=COLOURS[0], label="Mean weight")
    top.vlines(table.year, table.lower, table.upper, color="black", lw=1, label="95% interval")
    top.axhline(1 / len(table), color=GREY, ls="--", lw=1, label="All years alike")
    top.set(ylabel=f"Weight as an analog of {year}")
    top.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    top.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))

    level = training.mean("site").to_series()
    level = level.reindex(range(level.index[0], level.index[-1] + 1))
    bottom.plot(level.index, level, "o-", color=GREY, ms=4, label="Training years")
    bottom.plot(year, forecast["mean"].mean(), "D", color=COLOURS[0], label=f"Predicted, {year}")
    if forecast.observed.notna().any():
        style = {"color": COLOURS[1], "ms": 8, "mew": 2}
        bottom.plot(year, forecast.observed.mean(), "x", label=f"Observed, {year}", **style)
    bottom.set(xlabel="Year", ylabel="Mean count at a site", ylim=(0, 1.1 * bottom.get_ylim()[1]))
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    bottom.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def trajectories(paths: np.ndarray, year: int, heaviest: pd.DataFrame, distance: str) -> Chart:
    """`paths` is (year, lag, mode): the target's, then one for each row of `heaviest`."""
    figure, axes = panels(2, len(heaviest), (9, 6), sharex="row", sharey="row")
    months = -np.arange(paths.shape[1])
    for n, (path, row) in enumerate(zip(paths[1:], heaviest.itertuples(), strict=True)):
        plane, series = axes[n], axes[n + len(heaviest)]
        pair = paths[0], superimpose(paths[0], path) if distance == "procrustes" else path
        for line, colour, label in zip(
            pair, ("black", COLOURS[0]), (year, "its analog"), strict=True
        ):
            second = line[:, 1] if line.shape[1] > 1 else months
            plane.plot(line[:, 0], second, color=colour, lw=1.2, marker="o", markevery=[0])
            series.plot(months, line[:, 0], color=colour, lw=1.2, label=f"Before {label}")
        plane.set(title=f"{row.year} (weight {row.weight:.0%})", xlabel="EOF 1")
        series.set(xlabel="Months from the origin")
    axes[0].set(ylabel="EOF 2" if paths.shape[2] > 1 else "Months from the origin")
    axes[len(heaviest)].set(ylabel="EOF 1")
    figure.legend(handles=series.lines, frameon=False, ncols=2, loc="outside lower center")
    return figure
