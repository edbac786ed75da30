"""The words that every forecast's report shares, written for a manager."""

from __future__ import annotations

import calendar
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import (
    prob_label,
)
from envbayes.inference.reporting.report import Report, Section

if TYPE_CHECKING:
    from envbayes.inference.forecast.fit import ForecastFit

CLOSE = 0.03  # errors within this share of each other are called about the same


def tell(
    fit: ForecastFit, findings: Sequence[str], sections: Sequence[Section], method: Sequence[str]
) -> Report:
    """Build a forecast's report: the outlook, its score and its totals, and then a model's parts.

    Parameters
    ----------
    fit
        The fitted model.
    findings
        The model's paragraphs of the answer. Empty ones are left out.
    sections
        The model's figures and tables.
    method
        Paragraphs that say how the forecast was made.

    Returns
    -------
    Report
    """
    model, timeline = fit.model, fit.split.timeline
    kind = "Hindcast" if model.options.hindcast else "Forecast"
    when = str(model.target)
    if timeline.unit != "day":
        year, month = divmod(int(timeline.months(fit.split.target)), 12)
        when = f"{calendar.month_name[month + 1]} {year}"
    shared = [
        Section(
            "Where the counts are expected",
            "A site's count should fall between its lower and upper bound in about 19 surveys out "
            "of 20. On maps, an open circle is a site with no value. forecast.csv has every site.",
            fit.plot_map(),
        ),
        _totals_table(fit),
    ]
    answer = [_outlook(fit)]
    if fit.scored:
        shared.append(score_table(fit.scores(), fit.labels))
        answer.append(_skill(fit))
    title = f"{kind} of counts for {when}"
    return Report(title, [*answer, *filter(None, findings)], [*shared, *sections], method)


def amount(value: float) -> str:
    """Format a positive number, with fewer decimals the larger it is."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def rounded(value: float) -> str:
    """Three figures, which is all that a total's forecast has."""
    return f"{float(f'{value:.3g}'):,.0f}"


def relative(value: float, reference: float, more: str, less: str, same: str) -> str:
    """Compare a value with a reference in words, as in '12% above'."""
    if abs(value - reference) <= CLOSE * reference:
        return same
    if not reference:
        return more
    return f"{abs(value / reference - 1):.0%} {more if value > reference else less}"


def versus_best(scores: pd.DataFrame, labels: Mapping[str, str]) -> str:
    """The model's squared error against the best baseline's. The model is the first row."""
    error, rivals = scores.mspe.iloc[0], scores.mspe.iloc[1:]
    versus = relative(error, rivals.min(), "larger than", "smaller than", "about equal to")
    return (
        f"The model's squared error ({amount(error)}) was {versus} that of the best simple rule, "
        f"the {labels[str(rivals.idxmin())]} ({amount(rivals.min())})."
    )


def score_table(scores: pd.DataFrame, labels: Mapping[str, str]) -> Section:
    """The report's table of scores, with a row for the model and for each baseline."""
    table = pd.DataFrame(
        {
            "Prediction": [labels[name].capitalize() for name in scores.index],
            "Squared error (MSPE)": scores.mspe.map(amount),
            "Correlation": scores.correlation.map("{:.3f}".format).replace("nan", ""),
            "CRPS": scores.crps.map("{:.2f}".format),
            f"Inside {prob_label()} interval": scores.coverage_95.map("{:.1%}".format),
        }
    )
    return Section(
        "Did it beat the simple rules?",
        "Smaller is better for the squared error, and for CRPS, which also judges the stated "
        "uncertainty. The simple rules use only each site's own counts, with intervals learnt "
        "from their own errors.",
        table,
    )


def span(fit: ForecastFit) -> str:
    """The training times in words, as in '18 years (1991 to 2008)'."""
    timeline, times = fit.split.timeline, fit.split.times
    first, last = timeline.labels(times[[0, -1]])
    return f"{len(times)} {timeline.noun}s ({first} to {last})"


def _outlook(fit: ForecastFit) -> str:
    split, total = fit.split, fit.totals().iloc[0]
    forecast = fit.forecast().dropna(subset="mean")
    site_means = fit.baselines["site_mean"].mean(split, split.target)
    versus = ""
    if site_means is not None:
        words = relative(total["mean"], site_means.sum(), "above", "below", "close to")
        expected = rounded(site_means.sum())
        versus = f" That is {words} the {expected} that their past averages would give."
    typical = forecast.sort_values("mean").iloc[len(forecast) // 2]
    return (
        f"The model expects a total count of about {rounded(total['mean'])} at the "
        f"{len(forecast):,} sites in {fit.model.target}, with a {prob_label()} interval from "
        f"{rounded(total.lower)} to {rounded(total.upper)}.{versus} A typical site, expected to "
        f"have {amount(typical['mean'])}, could have from {typical.lower:,.0f} to "
        f"{typical.upper:,.0f}."
    )


def _skill(fit: ForecastFit) -> str:
    scores, observed = fit.scores(), fit.split.observed(fit.split.target)
    return (
        f"The {fit.model.target} survey, which the model did not see, counted "
        f"{np.nansum(observed):,.0f} at {np.isfinite(observed).sum():,} sites, and "
        f"{scores.coverage_95.iloc[0]:.0%} of its counts fell inside their {prob_label()} "
        f"intervals. {versus_best(scores, fit.labels)} One survey says little; `envbayes backtest` "
        "scores many."
    )


def _totals_table(fit: ForecastFit) -> Section:
    totals = fit.totals()

    def ranges(lower: pd.Series, upper: pd.Series) -> list[str]:
        pairs = zip(lower, upper, strict=True)
        return ["" if np.isnan(a) else f"{rounded(a)} to {rounded(b)}" for a, b in pairs]

    table = pd.DataFrame(
        {
            "Region": totals.region,
            "Sites": totals.sites.map("{:,}".format),
            "Expected": totals["mean"].map(rounded),
            f"{prob_label()} interval": ranges(totals.lower, totals.upper),
        }
    )
    if fit.scored:
        if (totals.surveyed_sites < totals.sites).any():
            table["Sites surveyed"] = totals.surveyed_sites.map("{:,}".format)
            table["Interval for those"] = ranges(totals.surveyed_lower, totals.surveyed_upper)
        table["Counted"] = totals.observed.map("{:,.0f}".format).replace("nan", "")
    caption = "Sums of the counts at the survey's sites, not estimates of the whole population."
    if len(totals) == 1:
        caption += " Name a `region` column to get a row for each region."
    return Section("Totals", caption, table)
