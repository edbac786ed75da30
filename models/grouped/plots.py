"""Figures of a grouped fit. They take its tables `coefficients`, `population` and `diagnostics`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, listing
from envbayes.inference.diagnostics.checks import MIN_ESS
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, prob_label
from envbayes.inference.recursive.diagnostics import MAX_K
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    add_legend,
    log_axis,
    one_panel,
    panels,
    plain,
)

MAX_TERMS = 4
MAX_NAMED = 100  # groups whose names are legible on an axis
BLUE, ORANGE = COLOURS[:2]


def forest(
    coefficients: pd.DataFrame,
    population: pd.DataFrame,
    terms: Sequence[str],
    ax: Axes | None = None,
) -> Figure:
    """Each group's mean and interval above the population's, in a panel for each term."""
    terms = terms[:MAX_TERMS]
    leading = next((term for term in terms if term != "Intercept"), terms[0])
    order = coefficients.loc[leading].sort_values("mean").index
    n_groups = len(order)
    if n_groups <= MAX_NAMED:
        names = [plain(name) for name in order]
        height = 2 + (0.28 if n_groups < 20 else 0.16) * n_groups
        gap, line_width, marker_size = 1.0, 1.4, 4.0
    else:
        names, height = [], 8
        gap, line_width, marker_size = n_groups / 30, 0.6, 1.5
    figure, axes = _term_panels(terms, height, ax, sharey=True)
    rows = np.arange(n_groups)
    population_rows = {"population_mean": -1.5 * gap, "new_group": -2.5 * gap}
    for panel, term in zip(axes, terms, strict=True):
        table = coefficients.loc[term].loc[order]
        panel.hlines(rows, table.lower, table.upper, color=BLUE, lw=line_width)
        panel.plot(table["mean"], rows, "o", color=BLUE, ms=marker_size, label="Pooled")
        for quantity, row in population_rows.items():
            summary = population.loc[(quantity, term)]
            panel.hlines(row, summary.lower, summary.upper, color=ORANGE, lw=2.5)
            panel.plot(summary["mean"], row, "D", color=ORANGE, ms=5)
        panel.axvline(population["mean"]["population_mean", term], color=ORANGE, lw=1, alpha=0.5)
        _mark_alone(panel, table.alone.to_numpy(), marker_size)
        panel.set(xlabel=plain(term), ylim=(-3.3 * gap, n_groups - 1 + 0.8 * gap))
    axes[0].set_yticks(
        [*population_rows.values(), *range(len(names))],
        ["Population mean", "A new group", *names],
        size="medium" if len(names) < 20 else "x-small",
    )
    _add_shared_legend(figure, axes)
    return figure


def shrinkage(
    coefficients: pd.DataFrame,
    population: pd.DataFrame,
    terms: Sequence[str],
    prob: float = DEFAULT_PROB,
    ax: Axes | None = None,
) -> Figure:
    """Each group's estimate before and after pooling. `prob` is that of the tables' intervals."""
    terms = terms[:MAX_TERMS]
    figure, axes = _term_panels(terms, 3.9, ax)
    band_label = f"{prob_label(prob)} of groups"
    for panel, term in zip(axes, terms, strict=True):
        table, new_group = coefficients.loc[term], population.loc[("new_group", term)]
        error = table.alone_sd
        panel.axhspan(
            new_group.lower, new_group.upper, color=ORANGE, alpha=0.1, lw=0, label=band_label
        )
        panel.axhline(population["mean"]["population_mean", term], color=ORANGE, lw=1)
        panel.vlines(error, table.alone, table["mean"], color=GREY, lw=0.7)
        panel.plot(error, table.alone, "o", color=GREY, mfc="white", ms=4, label="The group alone")
        panel.plot(error, table["mean"], "o", color=BLUE, ms=4, label="Pooled")
        panel.set(title=plain(term), xlabel="Standard error alone")
        if error.max() > 10 * error.min():
            log_axis(panel)
    _add_shared_legend(figure, axes)
    return figure


def shared_terms(population: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """Each shared term's mean and interval, beside its two simpler estimates."""
    table = population.loc["shared"]
    figure, ax = one_panel(ax, (9, 1.8 + 0.35 * min(len(table), MAX_NAMED)))
    rows = np.arange(len(table))
    ax.axvline(0, color=GREY, lw=0.8)
    ax.hlines(rows, table.lower, table.upper, color=BLUE, lw=2)
    ax.plot(table["mean"], rows, "o", color=BLUE, label="The model")
    ax.plot(table.within, rows + 0.2, "D", color=ORANGE, ms=4, label="Within groups")
    ax.plot(table.ungrouped, rows + 0.2, "o", color=GREY, mfc="none", label="Ignoring the groups")
    ax.set_yticks(rows, [plain(term) for term in table.index])
    ax.set(xlabel="Coefficient", ylim=(len(table) - 0.4, -0.6))
    add_legend(ax)
    return figure


def proposals(diagnostics: pd.DataFrame) -> Figure:
    """The acceptance rate and Pareto k of each group's stored draws, by their effective number."""
    figure, (left, right) = panels(1, 2, (9, 3.2))
    refitted = diagnostics.refits > 0
    kinds = ("Fitted once", BLUE, ~refitted), ("Refitted", ORANGE, refitted)
    for label, colour, chosen in kinds:
        if chosen.any():
            table, style = diagnostics[chosen], {"color": colour, "ms": 4, "alpha": 0.7}
            left.plot(table.effective_draws, 100 * table.acceptance, "o", label=label, **style)
            right.plot(table.effective_draws, table.pareto_k.clip(-2, 2), "o", **style)
    for panel in (left, right):
        panel.axvline(MIN_ESS, color=GREY, ls="--", lw=1, label="Limit")
        panel.set(xlabel="Effective number of distinct draws", xlim=(0, None))
    left.set(ylabel="Proposals accepted, %", ylim=(0, 103))
    right.axhline(MAX_K, color=GREY, ls="--", lw=1)
    right.set(ylabel="Pareto k")
    _add_shared_legend(figure, [left, right])
    return figure


def _term_panels(
    terms: Sequence[str], height: float, ax: Axes | None, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    if len(terms) == 1:
        figure, ax = one_panel(ax, (9, height))
        return figure, [ax]
    if ax is not None:
        raise InputError(f"ax: holds one term. Set `term` to one of {listing(terms)}.")
    figure, axes = panels(1, len(terms), (9, height), sharey=sharey)
    return figure, list(axes)


def _add_shared_legend(figure: Figure, axes: Sequence[Axes]) -> None:
    if len(axes) == 1:
        add_legend(axes[0])
    else:
        figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)


def _mark_alone(ax: Axes, alone: np.ndarray, size: float) -> None:
    """Mark the groups' estimates alone, with a wild one at the edge, where it squashes no other."""
    left, right = ax.get_xlim()
    margin = 0.25 * (right - left)
    low = np.clip(alone.min(), left - margin, left)
    high = np.clip(alone.max(), right, right + margin)
    rows = np.arange(len(alone))
    style: dict[str, Any] = {"color": GREY, "ms": size, "ls": "", "zorder": 1}
    inside = (low <= alone) & (alone <= high)
    ax.plot(alone[inside], rows[inside], marker="o", mfc="none", label="The group alone", **style)
    for edge, beyond, marker in ((low, alone < low, "<"), (high, alone > high, ">")):
        ax.plot(np.full(beyond.sum(), edge), rows[beyond], marker=marker, **style)
