"""Known effects, planted in real counts, come back beside whatever was there."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from helpers import SHARED, needs_shared

pytestmark = needs_shared

RUN = {"seed": 1, "chains": 2, "draws": 500, "tune": 250, "progressbar": False}
TREND = "I((YEAR - 2000) / 10)"
PUPS = {"group": "SITE", "response": "COUNT", "family": "negative_binomial"}


def sea_lions():
    return pd.read_csv(SHARED / "data/sea_lion/wdpsPups.csv")


def estimate(table, term, **options):
    fit = eb.Grouped(table, **options).fit(**RUN)
    alarms = [check.name for check in fit.model_checks() if not check.passed]
    return {**fit.population().xs(term, level="term").iloc[0], "alarms": alarms}


def assert_right_or_alarmed(label, fits, truth):
    fits = pd.DataFrame(fits)
    covered = (fits.lower < truth) & (truth < fits.upper)
    print(
        f"\n{label}: planted {truth:.2f}, mean {fits['mean'].mean():.2f}; of {len(fits)}, "
        f"{covered.sum()} covered; alarms {fits.alarms.explode().value_counts().to_dict()}"
    )
    assert (fits["mean"] * truth > 0).all()
    assert (~covered & ~fits.alarms.astype(bool)).sum() <= 2
    assert abs(fits["mean"].mean() - truth) < 4 * fits["mean"].sem() + 0.05 * abs(truth)


@pytest.mark.parametrize("kind", ["pooled", "shared"])
def test_a_faster_decline_of_sea_lions(kind):
    table, rng = sea_lions(), np.random.default_rng(1)
    kept = np.exp(-0.3 * (table.YEAR - table.YEAR.min()) / 10)
    options = PUPS | {"formula": TREND, "shared": TREND if kind == "shared" else None}
    before = estimate(table, TREND, **options)
    after = estimate(table.assign(COUNT=rng.binomial(table.COUNT, kept)), TREND, **options)
    print(f"\n{kind} trend: {before['mean']:.2f} to {after['mean']:.2f}; {before['alarms']}")
    assert after["mean"] - before["mean"] == pytest.approx(-0.3, abs=before["sd"])


def test_a_survey_method_that_misses_a_third_of_the_pups():
    table, rng, fits = sea_lions(), np.random.default_rng(1), []
    for _ in range(10):
        hurried = rng.random(len(table)) < 0.5
        counts = rng.binomial(table.COUNT, np.where(hurried, 2 / 3, 1))
        planted = table.assign(hurried=hurried, COUNT=counts)
        fits.append(
            estimate(planted, "hurried", formula=f"{TREND} + hurried", shared="hurried", **PUPS)
        )
    assert_right_or_alarmed("Sea lions", fits, np.log(2 / 3))


def test_a_vaccine_in_half_of_each_herd():
    """Removing a share of the cases from a table multiplies the odds by what is left."""
    table, rng, fits = pd.read_csv(SHARED / "data/cbpp/herds.csv"), np.random.default_rng(1), []
    options = {"group": "herd", "response": "incidence", "trials": "size", "family": "binomial"}
    for _ in range(10):
        cases, healthy = rng.binomial([table.incidence, table["size"] - table.incidence], 0.5)
        others = table.assign(
            incidence=table.incidence - cases, size=table["size"] - cases - healthy
        )
        cases = rng.binomial(cases, np.exp(-1))
        vaccinated = table.assign(incidence=cases, size=cases + healthy)
        planted = pd.concat([others.assign(vaccine=0), vaccinated.assign(vaccine=1)])
        terms = ["C(period)", "vaccine"]
        fits.append(
            estimate(planted, "vaccine", formula=" + ".join(terms), shared=terms, **options)
        )
    assert_right_or_alarmed("Herds", fits, -1)
