"""The words of a harvest fit's report."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.summary import interval, prob_label
from envbayes.inference.reporting.report import Section
from envbayes.models.harvest.data.samples import HarvestData
from envbayes.models.harvest.options import ADULT, ALPHA, BETA, JUVENILE, RATIO, SHARES
from envbayes.models.harvest.prediction.identification import (
    IDENTIFIED,
    NOT_IDENTIFIED,
    WEAKLY_IDENTIFIED,
)
from envbayes.models.harvest.prediction.population import Population
from envbayes.models.harvest.prediction.scenarios import (
    AS_FITTED,
    HARD_FIRST_YEAR,
    JUVENILE_SHARE,
    JUVENILES_MISSED,
    OLD_HUNTED_LESS,
    OLD_HUNTED_MORE,
)

MAX_ROWS = 60
RATE_NAMES = {
    ALPHA: "natural survivorship",
    BETA: "natural survivorship",
    JUVENILE: "the juveniles' harvest rate",
    ADULT: "the adults' harvest rate",
}
FEW_CLASSES = {3: "Three", 4: "Four"}


def title(n_populations: int) -> str:
    """The report's title."""
    if n_populations == 1:
        return "Age structure from the harvest"
    return f"Age structure of {n_populations} populations from the harvest"


def answer(
    populations: Sequence[Population], identification: pd.DataFrame, scenarios: pd.DataFrame
) -> list[str]:
    """The estimates in words, and then how far the data identify them."""
    if len(populations) == 1:
        paragraphs = [_one_population(populations[0])]
    else:
        paragraphs = [_several_populations(populations)]
    if verdicts := _verdicts(identification, len(populations)):
        paragraphs.append(verdicts)
    n_classes = len(populations[0].classes.labels)
    if n_classes in FEW_CLASSES:
        paragraphs.append(
            f"{FEW_CLASSES[n_classes]} classes say little about survivorship. The model can match "
            "almost any such table, so the juveniles' share and the harvest ratio rest on the "
            "priors and the longest life that was given. Try others, and compare the fits."
        )
    return [*paragraphs, _unseen(scenarios)]


def scenarios_section(scenarios: pd.DataFrame, group_columns: list[str]) -> Section:
    """The means under each scenario, with a column for each quantity."""
    keys = [*group_columns, "scenario"]
    table = scenarios.pivot_table("mean", keys, "quantity", sort=False).reset_index()
    text = (
        "Each row gives the same expected kill, so no check can tell them apart. scenarios.csv has "
        "every population's rows, with their intervals."
    )
    return Section("What the ages cannot show", text, table[:MAX_ROWS].rename_axis(columns=None))


def caption(text: str, n_shown: int, n_populations: int) -> str:
    """A figure's caption, which says so if the figure has no room for some populations."""
    if n_shown < n_populations:
        return f"{text} The first {n_shown} of the populations are shown."
    return text


def table_section(heading: str, file: str, table: pd.DataFrame) -> Section:
    """The first rows of a table of intervals, whose others are in `file`."""
    text = f"Lower and upper are the ends of the {prob_label()} interval."
    if len(table) > MAX_ROWS:
        text += f" {file} has the other rows."
    return Section(heading, text, table[:MAX_ROWS])


def method(data: HarvestData) -> list[str]:
    """What the model assumes."""
    classes = data.classes
    growth = "neither grow nor shrink"
    if (data.growth != 1).any():
        growth = "grow at the rate that was given"
    juveniles = listing(map(repr, classes.labels[: classes.n_juvenile]))
    return [
        f"A population is taken to {growth}, and to keep a stable age distribution about which "
        f"the years vary. Natural lifespans follow a Beta distribution of up to {classes.max_age} "
        f"years. Juveniles ({juveniles}) share one probability of being killed, and all adults "
        "another. Every killed animal is as likely as any other to be aged, and is aged rightly."
    ]


def _estimate(draws: np.ndarray, style: str) -> str:
    lower, upper = interval(draws)
    return f"{draws.mean():{style}} ({prob_label()} interval {lower:{style}} to {upper:{style}})"


def _one_population(population: Population) -> str:
    in_kill = population.ages().harvest_share[population.classes.juvenile].sum()
    return (
        f"Juveniles are about {_estimate(population.juvenile_share, '.0%')} of the population "
        f"after the hunt, and {in_kill:.0%} of the {np.nansum(population.counts):,.0f} animals "
        "aged. A juvenile's probability of being killed is about "
        f"{_estimate(population.ratio, '.2f')} times an adult's."
    )


def _several_populations(populations: Sequence[Population]) -> str:
    oldest, *_, youngest = sorted(populations, key=lambda p: p.juvenile_share.mean())
    lowest, *_, highest = sorted(populations, key=lambda p: p.ratio.mean())
    return (
        f"After the hunt, juveniles are from {_estimate(oldest.juvenile_share, '.0%')} of the "
        f"population, in {oldest.label}, to {_estimate(youngest.juvenile_share, '.0%')}, in "
        f"{youngest.label}. A juvenile's probability of being killed is from "
        f"{_estimate(lowest.ratio, '.2f')} times an adult's, in {lowest.label}, to "
        f"{_estimate(highest.ratio, '.2f')}, in {highest.label}."
    )


def _unseen(scenarios: pd.DataFrame) -> str:
    """How far the answer moves under each departure that the ages cannot reveal."""

    def moved(scenario: str, quantity: str) -> str:
        rows = scenarios[scenarios.quantity == quantity]
        new, fitted = (
            rows["mean"][rows.scenario == name].to_numpy() for name in (scenario, AS_FITTED)
        )
        change = new - fitted if quantity == JUVENILE_SHARE else new / fitted - 1
        sizes = dict.fromkeys(
            f"{100 * size:.0f}" for size in (abs(change).min(), abs(change).max())
        )
        unit = " points" if quantity == JUVENILE_SHARE else "%"
        return f"{' to '.join(sizes)}{unit} {'higher' if change.mean() > 0 else 'lower'}"

    return (
        "Some departures leave no trace in the ages, and the intervals omit them. If an adult's "
        "risk of being killed rises 10% with each year of age, the juveniles' share is "
        f"{moved(OLD_HUNTED_MORE, JUVENILE_SHARE)}; if it falls 10%, "
        f"{moved(OLD_HUNTED_LESS, JUVENILE_SHARE)}. If juveniles survive 20% less than the adults' "
        f"curve implies, their share is {moved(HARD_FIRST_YEAR, JUVENILE_SHARE)}. If 20% of the "
        f"killed juveniles are missed, the harvest ratio is {moved(JUVENILES_MISSED, RATIO)}."
    )


def _verdicts(table: pd.DataFrame, n_populations: int) -> str:
    sentences = []
    unknown = table.quantity[table.verdict == NOT_IDENTIFIED].map(RATE_NAMES).dropna().unique()
    if len(unknown):
        *others, last = unknown
        rates = f"{', '.join(others)} or {last}" if others else last
        sentences.append(
            f"The data do not identify {rates}: the ages show how fast animals die, and not of "
            "what. Do not quote those estimates."
        )
    ratios = table.verdict[table.quantity == RATIO].value_counts()
    for verdict in (IDENTIFIED, WEAKLY_IDENTIFIED, NOT_IDENTIFIED):
        if count := ratios.get(verdict):
            where = f" in {count} of the populations" if count < n_populations else ""
            sentences.append(f"The harvest ratio is {verdict}{where}.")
    shares = table[table.quantity.str.startswith(SHARES)]
    for verdict in (WEAKLY_IDENTIFIED, NOT_IDENTIFIED):
        ages = shares.quantity[shares.verdict == verdict].str[len(SHARES) + 1 : -1]
        if len(ages):
            where = " in some populations" if len(ages) < ages.nunique() * n_populations else ""
            classes = listing(map(repr, ages.unique()))
            sentences.append(f"The shares of {classes} are {verdict}{where}.")
    if (shares.verdict == IDENTIFIED).all():
        sentences.append(
            "The age distribution is identified, given the model's curve of survivorship."
        )
    return " ".join(sentences)
