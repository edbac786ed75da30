"""Charts of the totals, the covariates' effects, the replicates and a backtest's blocks."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from envbayes.data.core.errors import InputError
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, normal_multiplier, prob_label
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    add_legend,
    log_axis,
    one_panel,
    panels,
    plain,
)
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.prediction.criticism import Replicates
from envbayes.models.abundance.prediction.scoring import MODEL, PLAIN, PREFIXES
from envbayes.models.abundance.prediction.totals import EVERYWHERE, Prediction

BLUE, ORANGE = COLOURS[:2]
IN_FULL = FuncFormatter(lambda value, _: f"{value:,.10g}")
EXPANDED = "The survey, plainly expanded"
MAX_EFFECTS = 12  # panels
MAX_RUG_MARKS = 2000
MAX_TIME_LABELS = 12


def index(
    prediction: Prediction, data: AbundanceData, prob: float = DEFAULT_PROB, ax: Axes | None = None
) -> Figure:
    """The total at each time with its interval, beside the plain expansion."""
    if not prediction.times:
        raise InputError("the survey has no times, so there is no index. Name its `time`.")
    figure, ax = one_panel(ax, (9, 3.8))
    totals = prediction.totals(prob).xs(EVERYWHERE, level="region")
    whole, inside = (totals.xs(part, level="part") for part in ("total", "inside_hull"))
    x = pd.to_numeric(whole.index, errors="coerce").to_numpy(float)
    if not np.isfinite(x).all():
        x = np.arange(len(whole))
    if len(x) <= MAX_TIME_LABELS or x[0] == 0:
        step = math.ceil(len(x) / MAX_TIME_LABELS)
        labels = [plain(time) for time in whole.index[::step]]
        ax.set_xticks(x[::step], labels, rotation=45 if len("".join(labels)) > 70 else 0)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.vlines(x, whole.lower, whole.upper, color=BLUE, label=f"{prob_label(prob)} interval")
    ax.plot(x, whole.q50, "o-", color=BLUE, lw=0.8, label="Median")
    if prediction.n_outside:
        ax.plot(x, inside.q50, "_", color=ORANGE, ms=12, label="Inside the hull")
    ax.plot(x, whole.baseline, "x", color="k", label=EXPANDED)
    top = 1.05 * max(whole.upper.max(), whole.baseline.max())
    ax.set(xlabel=plain(data.survey.roles["time"]), ylabel=_total_label(data), ylim=(0, top))
    ax.yaxis.set_major_formatter(IN_FULL)
    add_legend(ax)
    return figure


def block_sums(rows: pd.DataFrame) -> Chart:
    """What a backtest's blocks held at each time, against each prediction of that."""
    columns = ["observed", *(f"{prefix}mean" for prefix in PREFIXES.values())]
    sums = rows.groupby([key for key in ("block", "time") if key in rows])[columns].sum()
    figure, axes = panels(1, 2, (9, 4.3), sharex=True, sharey=True)
    top = 1.5 * sums.max(axis=None)
    smallest = 10 ** np.floor(np.log10(sums.observed[sums.observed > 0].quantile(0.1)))
    scale = {"value": "symlog", "linthresh": np.nan_to_num(smallest, nan=1), "linscale": 0.5}
    for ax, name, title in zip(axes, (MODEL, PLAIN), ("The model", EXPANDED), strict=True):
        ax.set_xscale(**scale)
        ax.set_yscale(**scale)
        ax.plot([0, top], [0, top], color=GREY, lw=1)
        ax.plot(sums[f"{PREFIXES[name]}mean"], sums.observed, "o", color=BLUE, ms=4, alpha=0.6)
        limits = -0.2 * scale["linthresh"], top
        ax.set(title=title, xlabel="Predicted", xlim=limits, ylim=limits)
        ax.xaxis.set_major_formatter(IN_FULL)
        ax.yaxis.set_major_formatter(IN_FULL)
    axes[0].set_ylabel("Found")
    return figure


def _total_label(data: AbundanceData) -> str:
    if data.presence:
        return "Cells occupied"
    return "Animals in all" if data.family.discrete else "Total"


def totals(prediction: Prediction, data: AbundanceData, ax: Axes | None = None) -> Figure:
    """The posterior of the total over all cells, and over those inside the hull."""
    figure, ax = one_panel(ax, (9, 2.9))
    draws = prediction.draws().isel(region=0)
    baseline = prediction.totals().baseline.iloc[0]
    both = draws.sel(part=["total", "inside_hull"])
    low, high = np.quantile(both, [0.001, 0.995])
    if low > 0 and high > 20 * low:
        edges = np.geomspace(low, high, 61)
        log_axis(ax)
    elif (both % 1).any():
        edges = np.linspace(low, high, 61)
    else:
        edges = np.arange(low - 0.5, high + 1, np.ceil((high - low + 1) / 60))
    ax.xaxis.set_major_formatter(IN_FULL)
    for part, label, colour in (
        ("total", "All cells", ORANGE),
        ("inside_hull", "Inside the hull", BLUE),
    ):
        frequencies = np.histogram(draws.sel(part=part), edges)[0]
        ax.stairs(frequencies, edges, fill=True, color=colour, alpha=0.5, label=label)
    ax.axvline(baseline, color="k", ls="--", lw=1, label=EXPANDED)
    ax.set(xlabel=_total_label(data), yticks=[])
    ax.spines["left"].set_visible(False)
    add_legend(ax)
    return figure


def effects(table: pd.DataFrame, data: AbundanceData, prob: float = DEFAULT_PROB) -> Chart:
    """A panel for each covariate, with the expected response along it and its `prob` interval."""
    names = table.covariate.unique()[:MAX_EFFECTS]
    if not len(names):
        raise InputError("the model has no covariates to plot. Give a `formula` or a `smooth`.")
    n_columns = 2 if len(names) == 4 else min(len(names), 3)
    n_rows = math.ceil(len(names) / n_columns)
    figure, axes = panels(n_rows, n_columns, (9, 0.5 + 2.6 * n_rows), sharey=True)
    for ax, name in zip(axes, names, strict=False):
        curve = table[table.covariate == name]
        surveyed = data.survey.frame[name]
        ax.set(xlabel=plain(name))
        if surveyed.dtype.kind == "f":
            _numeric_effect(ax, curve, surveyed, data.survey.unit, prob)
        else:
            _categorical_effect(ax, curve)
    for ax in axes[len(names) :]:
        ax.remove()
    if data.presence:
        axes[0].set_ylim(-0.05, 1.02)
    else:
        top = min(table.upper.max(), 30 * table["median"].max())
        axes[0].set(yscale="log", ylim=(max(table.lower.min(), top / 1e6) / 1.5, 1.2 * top))
        axes[0].yaxis.set_major_formatter(IN_FULL)
    response = "Probability of presence" if data.presence else "Expected in a cell"
    figure.supylabel(response, size="medium")
    handles = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, **LEGEND)
    return figure


def _numeric_effect(
    ax: Axes, curve: pd.DataFrame, surveyed: pd.Series, unit: str, prob: float
) -> None:
    x = curve.value.to_numpy(float)
    label = f"{prob_label(prob)} interval"
    ax.fill_between(x, curve.lower, curve.upper, color=BLUE, alpha=0.2, lw=0, label=label)
    ax.plot(x, curve["median"], color=BLUE, label="Median")
    for ends in ((x[0], surveyed.min()), (surveyed.max(), x[-1])):
        ax.axvspan(*ends, color=ORANGE, alpha=0.18, lw=0, label="Beyond the survey's range")
    rug = np.sort(surveyed)[:: math.ceil(len(surveyed) / MAX_RUG_MARKS)]
    ax.plot(
        rug,
        np.full(len(rug), 0.02),
        "|",
        label=f"Surveyed {unit}s",
        color=GREY,
        ms=6,
        mew=0.5,
        transform=ax.get_xaxis_transform(),
    )


def _categorical_effect(ax: Axes, curve: pd.DataFrame) -> None:
    labels = [plain(level) for level in curve.value]
    ax.vlines(labels, curve.lower, curve.upper, color=BLUE)
    ax.plot(labels, curve["median"], "o", color=BLUE)
    ax.margins(x=0.15)
    if len("".join(labels)) > 24:
        ax.tick_params("x", rotation=45)


def predictive_check(
    replicates: Replicates, presence: bool, prob: float = DEFAULT_PROB, ax: Axes | None = None
) -> Figure:
    """The survey against its replicates: a rootogram or, for presence, a calibration plot."""
    figure, ax = one_panel(ax, (9, 3.6))
    if presence:
        _calibration(ax, replicates.calibration(), prob)
    else:
        _rootogram(ax, replicates, prob)
    add_legend(ax)
    return figure


def _rootogram(ax: Axes, replicates: Replicates, prob: float) -> None:
    table = replicates.frequencies(prob)
    x = np.arange(len(table))
    ax.bar(x, table.observed, color=BLUE, alpha=0.45, label="Surveyed")
    ax.vlines(x, table.lower, table.upper, color=ORANGE, label=f"{prob_label(prob)} of replicates")
    ax.plot(x, table.expected, "o", color=ORANGE, ms=4, label="Their mean")
    ax.set_yscale(
        "function", functions=(lambda y: np.sqrt(np.abs(y)) * np.sign(y), lambda y: y * np.abs(y))
    )
    top = 1.05 * max(table.observed.max(), table.upper.max())
    ticks = {float(f"{tick:.1g}") // 1 for tick in np.linspace(0, 0.9 * np.sqrt(top), 5) ** 2}
    ax.set(yticks=sorted(ticks), ylim=(0, top))
    ax.set_xlabel("Count" if replicates.discrete else "Response")
    ax.set_ylabel(f"{replicates.unit.capitalize()}s (square-root scale)")
    labels = list(map(_bin_label, table["first"], table["last"]))
    ax.set_xticks(x, labels, rotation=60 if max(map(len, labels)) > 3 else 0)


def _bin_label(first: float, last: float) -> str:
    if last == first:
        return f"{first:.10g}"
    if last == np.inf:
        return f"{first:.10g}+"
    if 0 < first <= np.finfo(float).tiny:
        return f"<{last:.10g}"
    return f"{first:.10g}\u2013{last:.10g}"


def _calibration(ax: Axes, table: pd.DataFrame, prob: float) -> None:
    margin = normal_multiplier(prob) * table.error
    lower = (table.fitted - margin).clip(0, 1)
    upper = (table.fitted + margin).clip(0, 1)
    label = f"Expected, about {prob_label(prob)} of the time"
    ax.plot([0, 1], [0, 1], color=GREY, lw=1)
    ax.vlines(table.fitted, lower, upper, color=ORANGE, label=label)
    ax.plot(table.fitted, table.observed, "o", color=BLUE, label="Surveyed")
    ax.set(xlabel="Fitted probability of seeing any", ylabel="Share that saw any")
