"""The words of a harvest fit's report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.harvest import plots
from envbayes.models.harvest.options import ADULT, ALPHA, BETA, JUVENILE, RATIO, SHARES
from envbayes.models.harvest.prediction.identification import IDENTIFIED, NOT, WEAKLY
from envbayes.models.harvest.prediction.population import Population

if TYPE_CHECKING:
    from envbayes.models.harvest.results import HarvestFit

MAX_ROWS = 60
NAMES = {
    ALPHA: "natural survivorship",
    BETA: "natural survivorship",
    JUVENILE: "the juveniles' harvest rate",
    ADULT: "the adults' harvest rate",
}
NUMBERS = {3: "Three", 4: "Four"}


def report(fit: HarvestFit) -> Report:
    populations, n_classes = fit.populations, len(fit.model.classes.labels)
    learnt = fit.identification()
    answer = [_one(populations[0]) if len(populations) == 1 else _several(populations)]
    answer += filter(None, [_unidentified(learnt, len(populations))])
    if n_classes in NUMBERS:
        answer.append(
            f"{NUMBERS[n_classes]} classes say little about survivorship. The model can match "
            "almost any such table, so the juveniles' share and the harvest ratio rest on the "
            "priors and the longest life that was given. Try others, and compare the fits."
        )

    def first(n: int) -> str:
        return f" The first {n} of the populations are shown." if n < len(populations) else ""

    some = first(plots.n_shown(n_classes))
    sections = [
        Section(
            "Age distribution",
            "Just after the hunt. The bars are what the raw table would suggest."
            + first(plots.MAX_GROUPS),
            fit.plot_ages(),
        ),
        _table("", "ages.csv", fit.ages().rename(columns={"harvest_share": "share of the kill"})),
        _table("Harvest ratio", "harvest_ratio.csv", fit.harvest_ratio()),
        Section("By year", f"Each class has its own scale.{some}", fit.plot_years()),
        Section(
            "What the data add to the priors",
            f"Where the two are about as wide, the counts say little.{some}",
            fit.plot_identification(),
        ),
        Section(
            "Does the model fit the table?",
            f"About 19 in 20 points should lie on their bars, with no trend or run.{some}",
            fit.plot_predictive(),
        ),
    ]
    whose = f" of {len(populations)} populations" * (len(populations) > 1)
    return Report(f"Age structure{whose} from the harvest", answer, sections, _method(fit))


def _table(title: str, file: str, table: pd.DataFrame) -> Section:
    caption = "Lower and upper are the ends of the 95% interval."
    if len(table) > MAX_ROWS:
        caption += f" {file} has the other rows."
    return Section(title, caption, table[:MAX_ROWS])


def _estimate(draws: np.ndarray, style: str) -> str:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return f"{draws.mean():{style}} (95% interval {lower:{style}} to {upper:{style}})"


def _young(one: Population) -> np.ndarray:
    return one.shares[:, one.classes.juvenile].sum(axis=1)


def _one(one: Population) -> str:
    raw = one.ages().harvest_share[one.classes.juvenile].sum()
    return (
        f"Juveniles are about {_estimate(_young(one), '.0%')} of the population after the hunt, "
        f"and {raw:.0%} of the {np.nansum(one.counts):,.0f} animals aged. A juvenile's chance of "
        f"being killed is about {_estimate(one.ratio, '.2f')} times an adult's."
    )


def _several(populations: list[Population]) -> str:
    young = sorted(populations, key=lambda one: _young(one).mean())
    ratio = sorted(populations, key=lambda one: one.ratio.mean())
    return (
        f"After the hunt, juveniles are from {_estimate(_young(young[0]), '.0%')} of the "
        f"population, in {young[0].label}, to {_estimate(_young(young[-1]), '.0%')}, in "
        f"{young[-1].label}. A juvenile's chance of being killed is from "
        f"{_estimate(ratio[0].ratio, '.2f')} times an adult's, in {ratio[0].label}, to "
        f"{_estimate(ratio[-1].ratio, '.2f')}, in {ratio[-1].label}."
    )


def _unidentified(learnt: pd.DataFrame, n_populations: int) -> str:
    lost = dict.fromkeys(learnt.quantity[learnt.verdict == NOT].map(NAMES).dropna())
    parts = []
    if lost:
        *others, last = lost
        parts.append(
            f"The data do not identify {', '.join(others)}{' or ' * bool(others)}{last}: the ages "
            "show how fast animals die, and not of what. Do not quote those estimates."
        )
    ratios = learnt.verdict[learnt.quantity == RATIO].value_counts()
    for verdict in (IDENTIFIED, WEAKLY, NOT):
        if count := ratios.get(verdict):
            where = f" in {count} of the populations" * bool(count < n_populations)
            parts.append(f"The harvest ratio is {verdict}{where}.")
    shares = learnt[learnt.quantity.str.startswith(SHARES)]
    for verdict in (WEAKLY, NOT):
        if len(names := shares.quantity[shares.verdict == verdict].str[len(SHARES) + 1 : -1]):
            where = " in some populations" * bool(len(names) < names.nunique() * n_populations)
            classes = listing(map(repr, names.unique()))
            parts.append(f"The shares of {classes} are {verdict}{where}.")
    if (shares.verdict == IDENTIFIED).all():
        parts.append("The age distribution is identified, given the model's curve of survivorship.")
    return " ".join(parts)


def _method(fit: HarvestFit) -> list[str]:
    model, classes = fit.model, fit.model.classes
    growth = "neither grow nor shrink"
    if (model.growth != 1).any():
        growth = "grow at the rate that was given"
    young = listing(map(repr, classes.labels[: classes.n_juvenile]))
    return [
        f"A population is taken to {growth}, and to keep a stable age distribution about which "
        f"the years vary. Natural lifespans follow a Beta distribution of up to {classes.max_age} "
        f"years. Juveniles ({young}) share one chance of being killed, and all adults another. "
        "Every killed animal is as likely as any other to be aged, and is aged rightly."
    ]
