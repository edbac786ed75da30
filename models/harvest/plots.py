"""Figures of a harvest fit. Each takes a table for each population, by its label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, PercentFormatter

from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    log_axis,
    panel_grid,
    panels,
    plain,
)
from envbayes.models.harvest.options import RATIO, SHARES

BLUE, ORANGE = COLOURS[:2]
MAX_GROUPS, MAX_PANELS = 12, 48
RAW = "Share of the kill"

type Tables = Mapping[str, pd.DataFrame]


def n_shown(n_classes: int) -> int:
    """How many populations a figure by year has room for."""
    return min(max(MAX_PANELS // n_classes, 1), MAX_GROUPS)


def ages(tables: Tables) -> Chart:
    figure, axes = _by_group(tables)
    for ax, (label, table) in zip(axes, tables.items(), strict=False):
        at = _classes(ax, table.age.tolist(), label, len(axes))
        ax.bar(at, table.harvest_share, color=GREY, alpha=0.45, label=RAW)
        ax.vlines(at, table.lower, table.upper, color=BLUE, lw=2)
        ax.plot(at, table["mean"], "o", color=BLUE, label="Share of the population, with 95%")
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def by_year(tables: Tables, meaning: str) -> Chart:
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
        ax.plot(rows.year, rows["mean"], "_", color=BLUE, ms=5, label=f"{meaning}, with 95%")
        ax.plot(rows.year, rows.harvest_share, ".", color=ORANGE, ms=5, label=f"{RAW}, as seen")
        ax.set(xlim=(years[0] - 1, years[-1] + 1), ylim=(0, None))
        ax.set_title(plain(title), fontsize=9)
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        ax.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        ax.tick_params(labelsize=8)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def learning(tables: Tables) -> Chart:
    """A row for each class and population, and one for each population's harvest ratio."""
    n_classes = next(iter(tables.values())).quantity.str.startswith(SHARES).sum()
    table = pd.concat(dict([*tables.items()][: n_shown(n_classes)]), names=["label", "row"])
    table = table.reset_index(level="label")
    shares, ratios = table[table.quantity.str.startswith(SHARES)], table[table.quantity == RATIO]
    figure, axes = panels(1, 2, (9, 1.3 + 0.2 * max(len(shares), 6)), width_ratios=[3, 2])
    ages = shares.quantity.str[len(SHARES) + 1 : -1]
    names = (shares.label + ": " + ages).str.removeprefix(": "), ratios.label
    for ax, rows, labels in zip(axes, (shares, ratios), names, strict=True):
        at = np.arange(len(rows))
        ax.hlines(at, rows.prior_lower, rows.prior_upper, GREY, lw=7, alpha=0.4, label="Prior, 95%")
        ax.hlines(at, rows.lower, rows.upper, BLUE, lw=2.5, label="Posterior, 95%")
        ax.plot(rows["mean"], at, "o", color=BLUE, ms=4)
        ax.set_yticks(at, map(plain, labels), fontsize=8)
        ax.set_ylim(len(rows) - 0.4, -0.6)
    axes[0].set(xlabel="Share of the population", xlim=(0, None))
    axes[0].xaxis.set_major_formatter(PercentFormatter(1, 0))
    axes[1].axvline(1, color=GREY, lw=0.8, ls=":")
    axes[1].set_xlabel("Harvest ratio, juvenile to adult")
    log_axis(axes[1])
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def _by_group(tables: Tables) -> tuple[Chart, Any]:
    n = min(len(tables), MAX_GROUPS)
    narrow = len(next(iter(tables.values()))) <= 4
    return panel_grid(n, 4 if narrow else 2, 3.2 if n < 3 else 2.2, sharey=True)


def _classes(ax: Any, labels: list[str], title: str, n_panels: int) -> np.ndarray:
    at, room = np.arange(len(labels)), 90 // min(n_panels, 4 if len(labels) <= 4 else 2)
    slanted = len(labels) * (max(map(len, labels)) + 1) > room * 1.3
    style = {"rotation": 45, "ha": "right"} if slanted else {}
    step = -(-2 * len(labels) // room)
    ax.set_xticks(at[::step], map(plain, labels[::step]), fontsize=9, **style)
    ax.set_title(plain(title), fontsize=10)
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return at
