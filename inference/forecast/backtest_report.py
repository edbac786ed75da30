"""The words of a backtest's report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from envbayes.inference.diagnostics.summary import (
    prob_label,
)
from envbayes.inference.forecast.narrative import amount, score_table, versus_best
from envbayes.inference.reporting.report import Report, Section

if TYPE_CHECKING:
    from envbayes.inference.forecast.backtest import Backtest

GOOD_COVERAGE = 0.92, 0.98  # the range of `coverage_95` that is called about right


def tell(backtest: Backtest) -> Report:
    """Build a backtest's report: its skill and coverage in words, with their figures."""
    model, times = backtest.model, backtest.folds.index
    sections = [
        score_table(backtest.summary(), backtest.labels),
        Section(
            f"Errors by {model.split.timeline.noun}",
            "Lower is better. scores.csv has every score at every time.",
            backtest.plot_scores(),
        ),
        Section("", "The squared errors (MSPE) as numbers.", _errors_table(backtest)),
        Section(
            "Were the intervals honest?",
            "On the left, an honest forecast follows the diagonal; below it, its intervals are too "
            "narrow. On the right, single surveys scatter because sites share good and bad times.",
            backtest.plot_coverage(),
        ),
        Section(
            "Where the counts fell in their forecasts",
            "The probability integral transform (PIT). Flat is right. A U means intervals that are "
            "too narrow, a hump too wide, and a slope a forecast that ran low or high.",
            backtest.plot_pit(),
        ),
        Section(
            "Totals",
            "Each is a sum over the sites surveyed at that time. totals.csv also has any regions.",
            backtest.plot_totals(),
        ),
    ]
    source = (
        "all the other surveys, earlier and later"
        if model.options.hindcast
        else f"what was known {model.options.lead} months before it"
    )
    method = (
        f"Each of the {len(times)} targets got a fresh fit, to {source}. Every basis, parameter "
        "and interval was learnt again each time. folds.csv describes the fits."
    )
    answer = [_skill(backtest), _honesty(backtest), model.backtest_finding(backtest.folds)]
    title = f"Backtest of {times[0]}" + (f" to {times[-1]}" if len(times) > 1 else "")
    return Report(title, list(filter(None, answer)), sections, [method])


def _skill(backtest: Backtest) -> str:
    summary, errors = backtest.summary(), backtest.scores.mspe.unstack()
    wins = int((errors[backtest.model.name] < errors[summary.mspe.iloc[1:].idxmin()]).sum())
    return (
        f"The model predicted {len(errors)} of the surveys without seeing them. "
        f"{versus_best(summary, backtest.labels)} It beat that rule in {wins} of the {len(errors)}."
    )


def _honesty(backtest: Backtest) -> str:
    coverage, totals = backtest.summary().coverage_95.iloc[0], backtest.total_coverage()
    verdict = "about right"
    if not GOOD_COVERAGE[0] <= coverage <= GOOD_COVERAGE[1]:
        verdict = "too narrow" if coverage < GOOD_COVERAGE[0] else "on the wide side"
    n = len(backtest.folds)
    text = (
        f"{coverage:.1%} of the counts fell inside their {prob_label()} intervals, so those are "
        f"{verdict}. The total fell inside its interval in {round(totals['all_sites'] * n)} of the "
        f"{n}."
    )
    if "regions" in totals:
        text += f" So did {totals['regions']:.0%} of the regional totals."
    return text


def _errors_table(backtest: Backtest) -> pd.DataFrame:
    errors = backtest.scores.mspe.unstack()[backtest.summary().index]
    table = errors.map(amount, na_action="ignore").rename(columns=backtest.labels)
    return table.reset_index().rename(columns=str.capitalize)
