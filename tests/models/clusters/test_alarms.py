"""False alarms on simulated maps, and the simulation behind the paper's Table 1."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters import simulate
from helpers import SHARED, needs_shared

pytestmark = pytest.mark.validation
CASES_ALONE = {"family": "permutation", "n_times": 8, "mean_cases": 1}
WEEKLY = {"family": "permutation", "n_times": 28, "mean_cases": 2}
WRONG_MODELS = ("weekday ignored", "lognormal as poisson")
NULLS = {
    "poisson": ({}, {}),
    "covariate": ({"covariate_effect": 0.5}, {"formula": "covariate"}),
    "space-time": ({"n_times": 4, "mean_cases": 2}, {}),
    "binomial": ({"family": "binomial"}, {"family": "binomial"}),
    "poisson_lognormal": ({"family": "poisson_lognormal"}, {"family": "poisson_lognormal"}),
    "zero_inflated_poisson": (
        {"family": "zero_inflated_poisson", "mean_cases": 3},
        {"family": "zero_inflated_poisson"},
    ),
    "low": ({}, {"rates": "low"}),
    "both": ({}, {"rates": "both"}),
    "binomial, low": ({"family": "binomial"}, {"family": "binomial", "rates": "low"}),
    "binomial with a covariate, both": (
        {"family": "binomial", "covariate_effect": 0.5},
        {"family": "binomial", "formula": "covariate", "rates": "both"},
    ),
    "area effects, both": (
        {"family": "poisson_lognormal"},
        {"family": "poisson_lognormal", "rates": "both"},
    ),
    "permutation": (CASES_ALONE, {}),
    "permutation, prospective": (CASES_ALONE, {"scan": "prospective"}),
    "permutation, both": (CASES_ALONE, {"rates": "both"}),
    "weekday": (WEEKLY, {"weekday": True, "scan": "prospective"}),
    "weekday ignored": (WEEKLY, {"scan": "prospective"}),
    "lognormal as poisson": ({"family": "poisson_lognormal"}, {}),
}


def alarms(null, seed):
    made, options = NULLS[null]
    areas = simulate(n_areas=50, relative_risk=1, seed=seed, **made).areas
    if made is WEEKLY:  # the east's clinics see a quarter as many at weekends, and it is a Sunday
        areas["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(areas.time - 2001, "D")
        is_quiet = (areas.time.dt.weekday > 4) & (areas.x > 50)
        rng = np.random.default_rng([seed, 1])
        areas["cases"] = rng.binomial(areas.cases, np.where(is_quiet, 0.25, 1))
    model = eb.Clusters(areas, n_replicates=39, max_clusters=3, **options)
    table = model.search(seed=seed, cores=1, progressbar=False)
    return table.significant.any(), not table.prob_no_excess.between(0.05, 0.95).all()


@pytest.mark.parametrize(
    ("null", "n_maps"),
    [("poisson", 150), ("poisson_lognormal", 60), *((one, 600) for one in NULLS)],
)
def test_about_one_map_in_twenty_raises_an_alarm(null, n_maps):
    job = partial(alarms, null)
    ours, papers = np.sum(run_jobs(job, range(n_maps), Sampler(), "Maps", False, job), axis=0)
    print(f"{null}: {ours / n_maps:.1%} of {n_maps} maps; the paper's rule, {papers / n_maps:.1%}")
    assert papers > n_maps / 2
    if null in WRONG_MODELS:
        assert ours > 0.15 * n_maps
    else:
        assert stats.binomtest(ours, n_maps, 0.05).pvalue > 0.001


def scenario(zones, setting):
    """As the paper has it, the 129 cases are spread with no regard to population."""
    strength, risk, size, zeros = setting
    rng, rows = np.random.default_rng([int(10 * risk), size, zeros, len(strength)]), []
    for _ in range(100):
        covariate = rng.permutation(stats.zscore(zones.y, ddof=1)) / (
            3 if strength == "mild" else 1
        )
        centre = zones.iloc[rng.integers(40)]
        inside = (
            np.hypot(zones.x - centre.x, zones.y - centre.y).rank(method="first").to_numpy() <= size
        )
        means = np.exp(covariate) * risk**inside * (rng.permutation(40) >= 6 * zeros)
        areas = zones.assign(
            covariate=covariate, expected=129 / 40, cases=rng.multinomial(129, means / means.sum())
        )
        for family, formula in product(
            ("poisson", "poisson_lognormal", "zero_inflated_poisson"), ("1", "covariate")
        ):
            model = eb.Clusters(areas, family=family, formula=formula, variant="published")
            found = np.zeros(40, bool)
            for one in model.scanner.select().clusters:
                found[one.cylinder.members] = one.results["prob_no_excess"] < 0.05
            scores = found.sum(), found[inside].mean(), 1 - found[~inside].mean()
            rows.append((strength, family, formula != "1", risk, size, zeros, *scores))
    keys = ["covariate", "family", "adjusted", "risk", "size", "zeros"]
    return (
        pd.DataFrame(rows, columns=[*keys, "found", "sensitivity", "specificity"])
        .groupby(keys)
        .mean()
    )


@needs_shared
def test_the_papers_table_1():
    zones = pd.read_csv(SHARED / "data/navarre/brainnav.csv")[["x", "y"]].assign(area=range(40))
    settings = [*product(("mild", "strong"), (1.5, 3), (5, 15), (False, True))]
    table = pd.concat(
        run_jobs(partial(scenario, zones), settings, Sampler(), "Settings", False)
    ).sort_index()
    print(table.unstack("zeros").swaplevel(axis=1).sort_index(axis=1).round(2).to_string())
    print(table.groupby(["family", "adjusted", "zeros"]).mean().round(2).unstack().to_string())
    # What the paper concludes from its table.
    by = {key: table.groupby(key).mean() for key in ("risk", "adjusted", "family")}
    assert by["risk"].sensitivity[3] > by["risk"].sensitivity[1.5] + 0.2
    assert by["adjusted"].specificity[True] > by["adjusted"].specificity[False]
    assert by["family"].specificity["poisson_lognormal"] > by["family"].specificity["poisson"]
    assert table.sensitivity["mild", "poisson", True, 3, 5, False] > 0.85
