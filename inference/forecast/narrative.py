"""The words that every forecast's report shares, written for a manager."""

import calendar
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.forecast.baselines import BASELINES
from envbayes.inference.forecast.split import Split
from envbayes.inference.reporting.report import Report, Section

CLOSE = 0.03  # errors within this share of each other are called about the same


class ForecastTables(NamedTuple):
    """What a fit's methods of these names give for its target."""

    forecast: pd.DataFrame
    totals: pd.DataFrame
    scores: pd.DataFrame | None  # None if the target has no counts
    labels: Mapping[str, str]


def build_report(split: Split, tables: ForecastTables, maps: Figure) -> Report:
    """The part of a report that every forecast has: the outlook, its totals and its scores."""
    timeline = split.timeline
    kind = "Hindcast" if split.options.hindcast else "Forecast"
    when = str(split.target_label)
    if timeline.unit != "day":
        year, month = divmod(int(timeline.months(split.target)), 12)
        when = f"{calendar.month_name[month + 1]} {year}"
    sections = [
        Section(
            "Where the counts are expected",
            "A site's count should fall between its lower and upper bound in about 19 surveys out "
            "of 20. On maps, an open circle is a site with no value. forecast.csv has every site.",
            maps,
        ),
        _totals_table(tables.totals, scored=tables.scores is not None),
    ]
    answer = [_outlook(split, tables)]
    if tables.scores is not None:
        sections.append(score_table(tables.scores, tables.labels))
        answer.append(_skill(split, tables.scores, tables.labels))
    return Report(f"{kind} of counts for {when}", answer, sections)


def amount(value: float) -> str:
    """Format a positive number, with fewer decimals the larger it is."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def rounded(value: float) -> str:
    """Format a total to three significant figures, which is all that its forecast has."""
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
    error = scores.mspe.iloc[0]
    baselines = scores.mspe.iloc[1:]
    versus = relative(error, baselines.min(), "larger than", "smaller than", "about equal to")
    return (
        f"The model's squared error ({amount(error)}) was {versus} that of the best simple rule, "
        f"the {labels[str(baselines.idxmin())]} ({amount(baselines.min())})."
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


def span(split: Split) -> str:
    """The training times in words, as in '18 years (1991 to 2008)'."""
    timeline, times = split.timeline, split.times
    first, last = timeline.labels(times[[0, -1]])
    return f"{len(times)} {timeline.noun}s ({first} to {last})"


def _outlook(split: Split, tables: ForecastTables) -> str:
    total = tables.totals.iloc[0]
    forecast = tables.forecast.dropna(subset="mean")
    site_means = BASELINES["site_mean"].mean(split, split.target)
    versus = ""
    if site_means is not None:
        words = relative(total["mean"], site_means.sum(), "above", "below", "close to")
        expected = rounded(site_means.sum())
        versus = f" That is {words} the {expected} that their past averages would give."
    typical = forecast.sort_values("mean").iloc[len(forecast) // 2]
    return (
        f"The model expects a total count of about {rounded(total['mean'])} at the "
        f"{len(forecast):,} sites in {split.target_label}, with a {prob_label()} interval from "
        f"{rounded(total.lower)} to {rounded(total.upper)}.{versus} A typical site, expected to "
        f"have {amount(typical['mean'])}, could have from {typical.lower:,.0f} to "
        f"{typical.upper:,.0f}."
    )


def _skill(split: Split, scores: pd.DataFrame, labels: Mapping[str, str]) -> str:
    observed = split.observed(split.target)
    return (
        f"The {split.target_label} survey, which the model did not see, counted "
        f"{np.nansum(observed):,.0f} at {np.isfinite(observed).sum():,} sites, and "
        f"{scores.coverage_95.iloc[0]:.0%} of its counts fell inside their {prob_label()} "
        f"intervals. {versus_best(scores, labels)} One survey says little; `envbayes backtest` "
        "scores many."
    )


def _totals_table(totals: pd.DataFrame, scored: bool) -> Section:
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
    if scored:
        if (totals.surveyed_sites < totals.sites).any():
            table["Sites surveyed"] = totals.surveyed_sites.map("{:,}".format)
            table["Interval for those"] = ranges(totals.surveyed_lower, totals.surveyed_upper)
        table["Counted"] = totals.observed.map("{:,.0f}".format).replace("nan", "")
    caption = "Sums of the counts at the survey's sites, not estimates of the whole population."
    if len(totals) == 1:
        caption += " Name a `region` column to get a row for each region."
    return Section("Totals", caption, table)
