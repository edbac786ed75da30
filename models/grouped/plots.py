"""Figures of a grouped fit. They take its tables `coefficients` and `population`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.checks import MIN_ESS
from envbayes.inference.recursive.diagnostics import MAX_K
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    log_axis,
    panels,
    plain,
)

MAX_TERMS = 4
MAX_NAMED = 100
BLUE, ORANGE = COLOURS[:2]


def forest(coefficients: pd.DataFrame, population: pd.DataFrame, terms: Sequence[str]) -> Chart:
    terms = terms[:MAX_TERMS]
    leading = next((term for term in terms if term != "Intercept"), terms[0])
    order = coefficients.loc[leading].sort_values("mean").index
    named = len(order) <= MAX_NAMED
    height = 2 + (0.28 if len(order) < 20 else 0.16) * len(order) if named else 8
    figure, axes = panels(1, len(terms), (9, height), sharey=True)
    rows, gap = np.arange(len(order)), 1 if named else len(order) / 30
    below = {"population_mean": -1.5 * gap, "new_group": -2.5 * gap}
    for ax, term in zip(axes, terms, strict=True):
        table = coefficients.loc[term].loc[order]
        ax.hlines(rows, table.lower, table.upper, color=BLUE, lw=1.4 if named else 0.6)
        ax.plot(table["mean"], rows, "o", color=BLUE, ms=4 if named else 1.5, label="Pooled")
        for quantity, row in below.items():
            one = population.loc[(quantity, term)]
            ax.hlines(row, one.lower, one.upper, color=ORANGE, lw=2.5)
            ax.plot(one["mean"], row, "D", color=ORANGE, ms=5)
        ax.axvline(population["mean"]["population_mean", term], color=ORANGE, lw=1, alpha=0.5)
        _alone(ax, table, rows, 4 if named else 1.5)
        ax.set(xlabel=plain(term), ylim=(-3.3 * gap, len(order) - 1 + 0.8 * gap))
    ticks, labels = ([*rows], [*map(plain, order)]) if named else ([], [])
    size = "medium" if len(order) < 20 or not named else "x-small"
    axes[0].set_yticks(
        [*below.values(), *ticks], ["Population mean", "A new group", *labels], size=size
    )
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def _alone(ax: Any, table: pd.DataFrame, rows: np.ndarray, size: float) -> None:
    """A wild estimate is marked at the edge, so that it does not squash the others."""
    low, high = ax.get_xlim()
    reach = 0.25 * (high - low)
    low, high = np.clip(
        [min(table.alone.min(), low), max(table.alone.max(), high)], low - reach, high + reach
    )
    style = {"color": GREY, "ms": size, "ls": "", "zorder": 1}
    inside = table.alone.between(low, high).to_numpy()
    ax.plot(
        table.alone[inside], rows[inside], marker="o", mfc="none", label="The group alone", **style
    )
    for edge, beyond, marker in ((low, table.alone < low, "<"), (high, table.alone > high, ">")):
        ax.plot(np.full(beyond.sum(), edge), rows[beyond], marker=marker, **style)


def shrinkage(coefficients: pd.DataFrame, population: pd.DataFrame, terms: Sequence[str]) -> Chart:
    terms = terms[:MAX_TERMS]
    figure, axes = panels(1, len(terms), (9, 3.9))
    for ax, term in zip(axes, terms, strict=True):
        table, new = coefficients.loc[term], population.loc[("new_group", term)]
        error = table.alone_sd
        ax.axhspan(new.lower, new.upper, color=ORANGE, alpha=0.1, lw=0, label="95% of groups")
        ax.axhline(population["mean"]["population_mean", term], color=ORANGE, lw=1)
        ax.vlines(error, table.alone, table["mean"], color=GREY, lw=0.7)
        ax.plot(error, table.alone, "o", color=GREY, mfc="white", ms=4, label="The group alone")
        ax.plot(error, table["mean"], "o", color=BLUE, ms=4, label="Pooled")
        ax.set(title=plain(term), xlabel="Standard error alone")
        if error.max() > 10 * error.min():
            log_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def proposals(table: pd.DataFrame) -> Chart:
    figure, axes = panels(1, 2, (9, 3.2))
    shapes = table.pareto_k.clip(-2, 2)
    for refitted, colour, label in ((False, BLUE, "Fitted once"), (True, ORANGE, "Refitted")):
        if (some := (table.refits > 0) == refitted).any():
            style = {"color": colour, "ms": 4, "alpha": 0.7}
            axes[0].plot(
                table.effective_draws[some], 100 * table.acceptance[some], "o", label=label, **style
            )
            axes[1].plot(table.effective_draws[some], shapes[some], "o", **style)
    for ax in axes:
        ax.axvline(MIN_ESS, color=GREY, ls="--", lw=1, label="Limit")
        ax.set(xlabel="Effective number of distinct draws", xlim=(0, None))
    axes[0].set(ylabel="Proposals accepted, %", ylim=(0, 103))
    axes[1].axhline(MAX_K, color=GREY, ls="--", lw=1)
    axes[1].set(ylabel="Pareto k")
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure
