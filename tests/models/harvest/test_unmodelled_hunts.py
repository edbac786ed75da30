"""Simulated hunts that break the model's assumptions.

The answer holds, a check fails or, where the ages show nothing, the matching scenario is right.
"""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.models.harvest.prediction import scenarios

N_YEARS, BURN_IN, N_AGED = 12, 20, 500
AGES = np.arange(10)
LESLIE = eb.HarvestLeslie.from_beta(1.2, 2, len(AGES), 0.08, 0.2)
BRIEF = {"chains": 1, "cores": 1, "tune": 200, "draws": 300, "progressbar": False}

WITHSTOOD = [
    "as assumed",
    "growing",
    "shrinking",
    "strong cohorts",
    "clustered, and declared",
    "juveniles protected",
    "adults hunted harder",
]
CAUGHT = {
    "ageing errors": "age_curve",
    "old aged too young": "age_curve",
    "heaping": "age_curve",
    "yearlings hunted more": "age_curve",
    "clustered": "clustering",
}
UNSEEN = {
    "old hunted more": scenarios.OLD_HUNTED_MORE,
    "old hunted less": scenarios.OLD_HUNTED_LESS,
    "hard first year": scenarios.HARD_FIRST_YEAR,
    "juveniles missed": scenarios.JUVENILES_MISSED,
    "juveniles aged as yearlings": scenarios.JUVENILES_MISSED,
}


def harvest_rates(kind, year):
    rates, rules_changed = LESLIE.harvest.copy(), year >= N_YEARS // 2
    if kind in ("old hunted more", "old hunted less"):
        odds = 0.25 * (1.1 if kind == "old hunted more" else 0.9) ** AGES[:-1]
        rates[1:] = odds / (1 + odds)
    if kind == "yearlings hunted more":
        rates[1] *= 1.5
    if kind == "juveniles protected" and rules_changed:
        rates[0] /= 2
    if kind == "adults hunted harder" and rules_changed:
        rates[1:] *= 1.5
    return rates


def ageing(kind):
    """(true class, recorded class): the probabilities."""
    wrong = np.zeros((len(AGES), len(AGES)))
    if kind == "ageing errors":
        wrong[2:] = 0.2 * (abs(AGES[2:, None] - AGES) == 1)
    if kind == "old aged too young":
        wrong[AGES[3:], AGES[2:-1]] = 0.4
    if kind == "heaping":
        wrong[[4, 6], 5] = 0.3
    if kind == "juveniles aged as yearlings":
        wrong[0, 1] = 0.2
    recorded = wrong + np.diag(1 - wrong.sum(axis=1))
    if kind == "juveniles missed":
        recorded[0] *= 0.8
    return recorded


def hunt(kind, seed):
    """The table, with the years' mean age distribution and mean harvest ratio."""
    rng = np.random.default_rng([seed, *kind.encode()])
    growth = {"growing": 1.05, "shrinking": 0.95}.get(kind, 1)
    survival = LESLIE.survival.copy()
    if kind == "hard first year":
        survival[0] *= 0.8
    herd = 10 if "clustered" in kind else 1  # animals of one class that are sampled together
    alive, years = np.ones(len(AGES)), []
    for year in range(-BURN_IN, N_YEARS):
        births = growth**year * rng.lognormal(0, 0.5 if kind == "strong cohorts" else 0.1)
        hunted, rates = np.append(births, alive[:-1] * survival), harvest_rates(kind, year)
        alive, recorded = hunted * (1 - rates), (hunted * rates) @ ageing(kind)
        counts = herd * rng.multinomial(N_AGED // herd, recorded / recorded.sum())
        years.append((counts, alive / alive.sum(), rates[0] / rates[1]))
    counts, shares, ratios = zip(*years[BURN_IN:], strict=True)
    table = pd.DataFrame(counts, columns=[f"{age}.5" for age in AGES])
    return table.assign(year=2001 + np.arange(N_YEARS)), np.mean(shares, axis=0), np.mean(ratios)


def trial(kind, seed):
    table, shares, ratio = hunt(kind, seed)
    fit = eb.Harvest(table, design_effect=10 if "declared" in kind else 1).fit(seed=seed, **BRIEF)
    ages, answers = fit.ages(), fit.scenarios().set_index(["scenario", "quantity"])["mean"]
    matching = answers[UNSEEN.get(kind, scenarios.AS_FITTED)]
    return {
        "bias": ages["mean"][0] - shares[0],
        "covered": ((ages.lower < shares) & (shares < ages.upper)).mean(),
        "ratio": fit.harvest_ratio()["mean"][0] / ratio,
        "scenario's bias": matching["juvenile_share"] - shares[0],
        "scenario's ratio": matching["harvest_ratio"] / ratio,
        **{check.name: 1 - check.passed for check in fit.model_checks()},
    }


def test_clustered_samples_fail_a_check_that_gives_the_design_effect():
    table, _, _ = hunt("clustered", 0)
    check = eb.Harvest(table).fit(seed=1, **BRIEF).check()["clustering"]
    assert not check.passed
    assert float(check.detail.split()[-2]) == pytest.approx(10, rel=0.3)


def test_a_design_effect_divides_the_counts_and_loses_no_rare_class():
    table = pd.DataFrame({"year": range(2001, 2007), "0.5": 90, "1.5": 60, "2.5": 1.0})
    table.loc[2, "1.5"] = np.nan
    counts = eb.Harvest(table, design_effect=3).data.counts[0].to_numpy()
    np.testing.assert_array_equal(counts[:, 1], [20, 20, np.nan, 20, 20, 20])
    np.testing.assert_array_equal(counts[:, 2], [0, 1, 0, 0, 1, 0])


@pytest.mark.validation
@pytest.mark.parametrize("kind", [*WITHSTOOD, *CAUGHT, *UNSEEN])
def test_the_answer_holds_or_the_report_says_why_not(kind):
    mean = pd.DataFrame([trial(kind, seed) for seed in range(12)]).mean()
    print(f"\n{kind}: {mean.round(3).to_dict()}")
    if kind in CAUGHT:
        assert mean[CAUGHT[kind]] > 0.8
        return
    # The juveniles are about 0.36 of the population, and their share has an sd of about 0.025.
    assert abs(mean["scenario's bias"]) < 0.05
    assert mean["scenario's ratio"] == pytest.approx(1, abs=0.15)
    if kind in WITHSTOOD:
        assert mean["covered"] > 0.8
    if kind == "as assumed":
        assert mean[["drift", "age_curve", "clustering"]].max() < 0.2
