"""Figures of an intervention's effect."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.tables.transforms import BACK, Transform
from envbayes.inference.diagnostics.summary import interval, prob_label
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
from envbayes.models.changepoint.data.intervention import Comparison
from envbayes.models.changepoint.data.placebos import CONTROL_STATION, EARLIER_DATE
from envbayes.models.changepoint.plots.network import TRANSFORM_LABELS

BLUE, ORANGE = COLOURS[:2]
WINDOWS = 1, 7, 29  # in days
MIN_WINDOWS = 8  # in the intervention's span
MAX_SPANS_BEFORE = 4  # that are shown
MAX_BRIDGED = pd.Timedelta(days=14)


def running_window(comparison: Comparison) -> int:
    """The days in the figure's running means, which are fewer for a short intervention."""
    span = (comparison.end - comparison.start).days + 1
    return max(window for window in WINDOWS if window * MIN_WINDOWS <= span)


def counterfactual(
    comparison: Comparison, draws: np.ndarray, transform: Transform, prob: float, ax: Axes | None
) -> Figure:
    """The observed series and its counterfactual in the readings' units, above their difference."""
    figure: Figure
    if ax is None:
        figure, (top, bottom) = panels(2, 1, (9, 5.4), sharex=True, height_ratios=[3, 2])
    else:
        (figure, top), bottom = one_panel(ax), None
    window = running_window(comparison)
    span = comparison.end - comparison.start
    first = comparison.start - MAX_SPANS_BEFORE * span
    series = pd.DataFrame(np.vstack([comparison.observed, draws]).T, comparison.days)
    # Each side is smoothed alone, so that none of the effect shows before its date.
    for part in (comparison.before, comparison.during):
        smooth = series[part].rolling(f"{window}D", center=True).mean()[first:]
        if smooth.empty:
            continue
        smooth = _break_at_long_gaps(smooth)
        days, observed, others = smooth.index, smooth[0].to_numpy(), smooth.to_numpy()[:, 1:].T
        labelled = part == comparison.during
        _draw_band(top, days, BACK[transform](others), prob, "Counterfactual" * labelled)
        top.plot(days, BACK[transform](observed), "k", lw=1.2, label="Observed" * labelled)
        if bottom:
            _draw_band(bottom, days, _as_effect(observed - others, transform), prob, "")
    top.axvline(comparison.start, color=ORANGE, ls="--", label="Intervention")
    top.set_ylabel("Treated stations" + (f",\n{window}-day mean" if window > 1 else ""))
    if not bottom:
        date_axis(top)
        add_legend(top)
        return figure
    bottom.axvline(comparison.start, color=ORANGE, ls="--")
    bottom.axhline(0, color=GREY, lw=0.8)
    bottom.set_ylabel(_effect_label(transform))
    date_axis(bottom)
    figure.legend(**LEGEND)
    return figure


def placebos(
    effect: pd.DataFrame, table: pd.DataFrame, transform: Transform, ax: Axes | None
) -> Figure:
    """A row for the intervention, and then one for each placebo, with the stations by size."""
    dates, stations = (table[table.kind == kind] for kind in (EARLIER_DATE, CONTROL_STATION))
    stations = stations.sort_values("mean")
    groups = [
        ("The intervention", effect, "From " + effect.start, ORANGE),
        ("Earlier dates", dates, "From " + dates.start, BLUE),
        ("Control stations", stations, stations.station, GREY),
    ]
    figure, ax = one_panel(ax, (9, 1.6 + 0.16 * len(table)))
    labels: list[str] = []
    for name, rows, names, colour in groups:
        if len(rows):
            places = len(labels) + np.arange(len(rows))
            mean, lower, upper = _as_effect(
                rows[["mean", "lower", "upper"]].to_numpy().T, transform
            )
            ax.hlines(places, lower, upper, colour, alpha=0.5, lw=2.5)
            ax.plot(mean, places, "o", color=colour, ms=4, label=name)
            labels += map(plain, names)
    ax.axvline(0, color="k", lw=0.8)
    ax.set_yticks(range(len(labels)), labels, fontsize=8)
    ax.set(xlabel=_effect_label(transform), ylim=(len(labels) - 0.3, -0.7))
    add_legend(ax)
    return figure


def _break_at_long_gaps(series: pd.DataFrame) -> pd.DataFrame:
    """Add a row of NaN in each, so that no line is drawn across it."""
    days = series.index
    last_days = days[:-1][days[1:] - days[:-1] > MAX_BRIDGED]
    return series.reindex(days.union(last_days + pd.Timedelta(days=1)))


def _draw_band(ax: Axes, days: pd.Index, draws: np.ndarray, prob: float, label: str) -> None:
    band_label = f"{prob_label(prob)} interval" if label else ""
    ax.fill_between(days, *interval(draws, prob), color=BLUE, alpha=0.25, lw=0, label=band_label)
    ax.plot(days, np.median(draws, axis=0), color=BLUE, lw=1.2, label=label)


def _as_effect(differences: np.ndarray, transform: Transform) -> np.ndarray:
    return 100 * np.expm1(differences) if transform.startswith("log") else differences


def _effect_label(transform: Transform) -> str:
    return "Effect (%)" if transform.startswith("log") else "Effect" + TRANSFORM_LABELS[transform]
