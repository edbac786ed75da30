"""The words of a grouped fit's report."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.grouped import plots
from envbayes.models.grouped.options import LOG_DISPERSION

if TYPE_CHECKING:
    from envbayes.models.grouped.results import GroupedFit

SCALES = {"normal": "the response's own", "binomial": "the log-odds"}
SUBJECTS = {"Intercept": "the intercept", LOG_DISPERSION: "the log of the dispersion"}
FEW_GROUPS = 5


def report(fit: GroupedFit) -> Report:
    model, population = fit.model, fit.population()
    roles, layout = model.observations.roles, model.layout
    terms = sorted(layout.pooled, key=lambda term: term in SUBJECTS)
    answer = [_finding(fit, population, term) for term in terms[: plots.MAX_TERMS]]
    answer.append(_pooling(fit, population, terms[0]))
    if len(model.groups) < FEW_GROUPS:
        answer.append("So few groups say little about their spread, so its prior matters.")
    some = f" The first {plots.MAX_TERMS} terms are shown." if len(terms) > plots.MAX_TERMS else ""
    sections = [
        Section("The groups", f"Means and 95% intervals.{some}", fit.plot_forest()),
        Section(
            "What pooling did",
            "The less a group's own rows say, the further it is drawn towards the population.",
            fit.plot_shrinkage(),
        ),
        Section(
            "The population",
            "Lower and upper are the ends of the 95% interval, and mcse is the mean's Monte Carlo "
            "error. Ungrouped is the estimate of one GLM that ignores the groups.",
            population.reset_index(),
        ),
    ]
    if fit.two_stage:
        caption = "A point for each group. It should lie right of one limit, and below the other."
        figure = plots.proposals(fit.diagnostics())
        sections.append(Section("Do the stored draws suffice?", caption, figure))
    return Report(f"{roles.response} by {roles.group}", answer, sections, _method(fit))


def _method(fit: GroupedFit) -> list[str]:
    layout, groups = fit.model.layout, fit.model.groups
    size = sum(len(rows.response) for rows in groups.values())
    model = (
        f"Each of {len(groups):,} groups has a {layout.family.replace('_', ' ')} regression, on "
        f"{size:,} observations in all. Coefficients are on {SCALES.get(layout.family, 'the log')} "
        f"scale. These come from a normal population: {listing(layout.pooled)}."
    )
    if layout.unpooled:
        model += f" These are each group's own: {listing(layout.unpooled)}."
    if not fit.two_stage:
        return [model, "All the groups were sampled together."]
    sampling = "Each group was fitted alone, and the hierarchy was sampled from their stored draws."
    if len(refitted := fit.diagnostics().query("refits > 0").index):
        sampling += f" These were refitted under a better working prior: {listing(refitted)}."
    return [model, sampling]


def _finding(fit: GroupedFit, population: pd.DataFrame, term: str) -> str:
    mean, sd, new = (population.loc[(name, term)] for name in population.index.unique("quantity"))
    subject, form = SUBJECTS.get(term, f"the effect of {term}"), _format(population, term)
    text = (
        f"Over all groups, {subject} averages {mean['mean']:{form}} (95% interval "
        f"{mean.lower:{form}} to {mean.upper:{form}})."
    )
    family = fit.model.layout.family
    if term not in SUBJECTS and family != "normal" and abs(mean["mean"]) < 20:
        what = "odds" if family == "binomial" else "expected count"
        change = 100 * np.expm1(mean["mean"])
        text += f" In a typical group, one unit changes the {what} by {change:+.3g}%."
    return (
        f"{text} It differs between groups with an sd of {sd['mean']:{form}}, so in a new group "
        f"expect {new.lower:{form}} to {new.upper:{form}}."
    )


def _format(population: pd.DataFrame, term: str) -> str:
    """Enough decimals for two digits of the mean's uncertainty, whatever the term's units."""
    spread = population.sd["population_mean", term] or population.sd["new_group", term]
    return f",.{max(1 - math.floor(math.log10(spread)), 0)}f"


def _pooling(fit: GroupedFit, population: pd.DataFrame, term: str) -> str:
    table = fit.coefficients().loc[term]
    narrower = 1 - (table.sd / table.alone_sd).median()
    gain = (
        f"Pooling narrows a typical group's interval for {term} by {narrower:.0%}."
        if narrower >= 0.05
        else f"Pooling barely narrows a typical group's interval for {term}."
    )
    ungrouped = format(population.ungrouped["population_mean", term], _format(population, term))
    return f"{gain} One regression that ignored the groups would estimate it as {ungrouped}."
