"""The words of a grouped fit's report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.errors import listing
from envbayes.inference.story import Exhibit, Story
from envbayes.models.grouped import plots
from envbayes.models.grouped.options import LOG_DISPERSION

if TYPE_CHECKING:
    from envbayes.models.grouped.results import GroupedFit

SCALES = {"normal": "the response's own", "binomial": "the log-odds"}
FEW_GROUPS = 5


def story(fit: GroupedFit) -> Story:
    model, population = fit.model, fit.population()
    roles, layout = model.observations.roles, model.layout
    terms = sorted(layout.pooled, key=lambda term: term in ("Intercept", LOG_DISPERSION))
    answer = [_finding(fit, population, term) for term in terms[: plots.MOST_TERMS]]
    answer.append(_pooling(fit, population, terms[0]))
    if len(model.groups) < FEW_GROUPS:
        answer.append("So few groups say little about their spread, so its prior matters.")
    some = (
        f" The first {plots.MOST_TERMS} terms are shown." if len(terms) > plots.MOST_TERMS else ""
    )
    exhibits = [
        Exhibit("The groups", f"Means and 95% intervals.{some}", fit.plot_forest()),
        Exhibit(
            "What pooling did",
            "The less a group's own rows say, the further it is drawn towards the population.",
            fit.plot_shrinkage(),
        ),
        Exhibit(
            "The population",
            "Lower and upper are the ends of the 95% interval, and mcse is the mean's Monte Carlo "
            "error. Ungrouped is the estimate of one GLM that ignores the groups.",
            population.reset_index(),
        ),
    ]
    if fit.two_stage:
        caption = "A point for each group. It should lie right of one limit, and below the other."
        figure = plots.proposals(fit.diagnostics())
        exhibits.append(Exhibit("Do the stored draws suffice?", caption, figure))
    return Story(f"{roles.response} by {roles.group}", answer, exhibits, _method(fit))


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
    subject = {"Intercept": "the intercept", LOG_DISPERSION: "the log of the dispersion"}
    text = (
        f"Over all groups, {subject.get(term, f'the effect of {term}')} averages {mean['mean']:.3g} "
        f"(95% interval {mean.lower:.3g} to {mean.upper:.3g})."
    )
    family = fit.model.layout.family
    if term not in subject and family != "normal" and abs(mean["mean"]) < 20:
        what = "odds" if family == "binomial" else "expected count"
        text += (
            f" In a typical group, one unit multiplies the {what} by {np.exp(mean['mean']):.3g}."
        )
    return (
        f"{text} It differs between groups with an sd of {sd['mean']:.3g}, so in a new group "
        f"expect {new.lower:.3g} to {new.upper:.3g}."
    )


def _pooling(fit: GroupedFit, population: pd.DataFrame, term: str) -> str:
    table = fit.coefficients().loc[term]
    narrower = 1 - (table.sd / table.alone_sd).median()
    gain = (
        f"Pooling narrows a typical group's interval for {term} by {narrower:.0%}."
        if narrower >= 0.05
        else f"Pooling barely narrows a typical group's interval for {term}."
    )
    ungrouped = population.ungrouped["population_mean", term]
    return f"{gain} One regression that ignored the groups would put it at {ungrouped:.3g}."
