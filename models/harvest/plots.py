"""Figures of a harvest fit. Each takes a table for each population, by its label."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from envbayes.data.core.errors import InputError, listing
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    add_legend,
    log_axis,
    one_panel,
    panel_grid,
    panels,
    plain,
)
from envbayes.models.harvest.options import RATIO, SHARES

BLUE, ORANGE = COLOURS[:2]
MAX_GROUPS, MAX_PANELS = 12, 48
FIGURE_CHARACTERS = 90  # of tick labels, across a figure
KILL = "Share of the kill"

type Tables = Mapping[str, pd.DataFrame]


def n_shown(n_classes: int) -> int:
    """How many populations a figure by year has room for."""
    return min(max(MAX_PANELS // n_classes, 1), MAX_GROUPS)


def ages(tables: Tables, prob: float, ax: Axes | None = None) -> Figure:
    """The stable age distribution over the shares of the kill, in a panel for each population."""
    n_classes = len(next(iter(tables.values())))
    max_columns = 4 if n_classes <= 4 else 2
    if len(tables) == 1:
        figure, ax = one_panel(ax, (9, 3.7))
        _draw_ages(ax, *next(iter(tables.items())), prob, n_columns=1)
        add_legend(ax)
        return figure
    if ax is not None:
        raise InputError(f"ax: holds one population. Name one of {listing(tables)} as `group`.")
    n_panels = min(len(tables), MAX_GROUPS)
    figure, axes = panel_grid(n_panels, max_columns, 3.2 if n_panels < 3 else 2.2, sharey=True)
    for panel, (label, table) in zip(axes, tables.items(), strict=False):
        _draw_ages(panel, label, table, prob, min(n_panels, max_columns))
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def by_year(tables: Tables, meaning: str, prob: float) -> Figure:
    """Intervals of a share over the years, in a panel for each class and population."""
    meaning = f"{meaning}, with {prob_label(prob)}"
    n_classes = next(iter(tables.values())).age.nunique()
    parts = [
        (f"{label}: {age}" if label else age, rows)
        for label, table in [*tables.items()][: n_shown(n_classes)]
        for age, rows in table.groupby("age", sort=False)
    ]
    figure, axes = panel_grid(len(parts), 3 if n_classes in (3, 6, 9) else 4, 1.6)
    years = np.unique(np.concatenate([rows.year for _, rows in parts]))
    for ax, (title, rows) in zip(axes, parts, strict=True):
        ax.vlines(rows.year, rows.lower, rows.upper, color=BLUE, alpha=0.35, lw=3)
        ax.plot(rows.year, rows["mean"], "_", color=BLUE, ms=5, label=meaning)
        ax.plot(rows.year, rows.harvest_share, ".", color=ORANGE, ms=5, label=f"{KILL}, as seen")
        ax.set(xlim=(years[0] - 1, years[-1] + 1), ylim=(0, None))
        ax.set_title(plain(title), fontsize=9)
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        ax.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        ax.tick_params(labelsize=8)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def identification(tables: Tables, prob: float) -> Figure:
    """A row for each class and population, and one for each population's harvest ratio."""
    n_classes = next(iter(tables.values())).quantity.str.startswith(SHARES).sum()
    table = pd.concat(dict([*tables.items()][: n_shown(n_classes)]), names=["label", "row"])
    table = table.reset_index(level="label")
    shares, ratios = table[table.quantity.str.startswith(SHARES)], table[table.quantity == RATIO]
    figure, axes = panels(1, 2, (9, 1.3 + 0.2 * max(len(shares), 6)), width_ratios=[3, 2])
    ages = shares.quantity.str[len(SHARES) + 1 : -1]
    names = (shares.label + ": " + ages).str.removeprefix(": "), ratios.label
    for ax, rows, labels in zip(axes, (shares, ratios), names, strict=True):
        y = np.arange(len(rows))
        ax.hlines(
            y,
            rows.prior_lower,
            rows.prior_upper,
            GREY,
            lw=7,
            alpha=0.4,
            label=f"Prior, {prob_label(prob)}",
        )
        ax.hlines(y, rows.lower, rows.upper, BLUE, lw=2.5, label=f"Posterior, {prob_label(prob)}")
        ax.plot(rows["mean"], y, "o", color=BLUE, ms=4)
        ax.set_yticks(y, map(plain, labels), fontsize=8)
        ax.set_ylim(len(rows) - 0.4, -0.6)
    axes[0].set(xlabel="Share of the population", xlim=(0, None))
    axes[0].xaxis.set_major_formatter(PercentFormatter(1, 0))
    axes[1].axvline(1, color=GREY, lw=0.8, ls=":")
    axes[1].set_xlabel("Harvest ratio, juvenile to adult")
    log_axis(axes[1])
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def _draw_ages(ax: Axes, title: str, table: pd.DataFrame, prob: float, n_columns: int) -> None:
    labels, x = table.age.tolist(), np.arange(len(table))
    ax.bar(x, table.harvest_share, color=GREY, alpha=0.45, label=KILL)
    ax.vlines(x, table.lower, table.upper, color=BLUE, lw=2)
    meaning = f"Share of the population, with {prob_label(prob)}"
    ax.plot(x, table["mean"], "o", color=BLUE, label=meaning)

    room = FIGURE_CHARACTERS // n_columns
    step = math.ceil(2 * len(labels) / room)
    ax.set_xticks(x[::step], [plain(label) for label in labels[::step]], fontsize=9)
    if len(labels) * (max(map(len, labels)) + 1) > room * 1.3:
        for text in ax.get_xticklabels():
            text.set(rotation=45, ha="right")
    ax.set_title(plain(title), fontsize=10)
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
