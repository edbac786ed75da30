"""Figures of an analog forecast."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter

from envbayes.data.bases.embedding import superimpose
from envbayes.data.time.timeline import Label
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.forecast.plots import along_time, has_positions, site_map
from envbayes.inference.forecast.split import Split
from envbayes.inference.reporting.figures import COLOURS, GREY, Chart, panels
from envbayes.inference.reporting.maps import colour_bar


def contributions(table: pd.DataFrame, training: xr.DataArray) -> Chart:
    """Map the anomaly's and the analogs' terms. Without positions, plot each against the level."""
    figure, axes = panels(1, 2, (9, 3.8), sharex=True, sharey=True)
    titles = {"anomaly": "The lasting anomaly", "analogs": "The analogs"}
    changes = table[list(titles)].div(table.level, axis=0)
    norm = CenteredNorm(0, max(np.quantile(changes.abs(), 0.99), 0.01))
    label = "Change from the site's level"
    percent = PercentFormatter(1, decimals=0)
    for ax, (term, title) in zip(axes, titles.items(), strict=True):
        if has_positions(training):
            dots = site_map(ax, training, changes[term].to_numpy(), "RdBu", norm)
            ax.set_facecolor("#c9cdd2")  # or sites that do not change would vanish
        else:
            ax.axhline(0, color=GREY, lw=1)
            ax.plot(table.level, changes[term], ".", color=COLOURS[0])
            ax.set(xlabel="The site's level", ylabel=label)
            ax.yaxis.set_major_formatter(percent)
            ax.label_outer()
        ax.set(title=title)
    if has_positions(training):
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10])
        colour_bar(dots, axes, label, extend="both", format=percent, ticks=ticks)
    return figure


def analogs(table: pd.DataFrame, forecast: pd.DataFrame, split: Split, prob: float) -> Chart:
    """Each candidate's weight with its interval, above the surveys' mean counts."""
    target = forecast.time.iloc[0]
    timeline = split.timeline
    figure, (top, bottom) = panels(2, 1, (9, 5.5), sharex=True)
    times = along_time(bottom, table.time)
    (at,) = along_time(bottom, [target])
    width = 0.8 * timeline.step * {"month": 30, "week": 7}.get(timeline.unit, 1)
    top.bar(times, table.weight, width, color=COLOURS[0], label="Mean weight")
    top.vlines(
        times, table.lower, table.upper, color="black", lw=1, label=f"{prob_label(prob)} interval"
    )
    top.axhline(1 / len(table), color=GREY, ls="--", lw=1, label=f"All {timeline.noun}s alike")
    top.set(ylabel=f"Weight as an analog of {target}")
    top.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    top.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))

    ticks = range(split.times[0], split.times[-1] + 1, timeline.step)
    level = split.training.mean("site").to_series().reindex(ticks)
    surveys = along_time(bottom, timeline.labels(ticks))
    bottom.plot(surveys, level, "o-", color=GREY, ms=3, label="Training surveys")
    bottom.plot(at, forecast["mean"].mean(), "D", color=COLOURS[0], label=f"Predicted, {target}")
    if forecast.observed.notna().any():
        style = {"color": COLOURS[1], "ms": 8, "mew": 2}
        bottom.plot(at, forecast.observed.mean(), "x", label=f"Observed, {target}", **style)
    bottom.set(ylabel="Mean count at a site", ylim=(0, 1.1 * bottom.get_ylim()[1]))
    bottom.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def trajectories(
    paths: np.ndarray, year: Label, heaviest: pd.DataFrame, distance: str, modes: Sequence[str]
) -> Chart:
    """The target's path beside each analog's: in the leading two modes, and over time.

    `paths` is (year, lag, mode): the target's, and then one for each row of `heaviest`.
    """
    figure, axes = panels(2, len(heaviest), (9, 6), sharex="row", sharey="row")
    months = -np.arange(paths.shape[1])
    for n, (path, row) in enumerate(zip(paths[1:], heaviest.itertuples(), strict=True)):
        plane = axes[n]
        series = axes[n + len(heaviest)]
        pair = paths[0], superimpose(paths[0], path) if distance == "procrustes" else path
        styles = ("black", year), (COLOURS[0], "its analog")
        for line, (colour, label) in zip(pair, styles, strict=True):
            second = line[:, 1] if line.shape[1] > 1 else months
            plane.plot(line[:, 0], second, color=colour, lw=1.2, marker="o", markevery=[0])
            series.plot(months, line[:, 0], color=colour, lw=1.2, label=f"Before {label}")
        plane.set(title=f"{row.time} (weight {row.weight:.0%})", xlabel=modes[0])
        series.set(xlabel="Months from the origin")
    axes[0].set(ylabel=modes[1] if paths.shape[2] > 1 else "Months from the origin")
    axes[len(heaviest)].set(ylabel=modes[0])
    figure.suptitle(f"{distance.capitalize()} distance over {len(months)} months", size="medium")
    figure.legend(handles=series.lines, frameon=False, ncols=2, loc="outside lower center")
    return figure
