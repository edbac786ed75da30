"""The default scan's power beside Kulldorff's and the paper's, on the same simulated maps."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters import simulate
from envbayes.models.clusters.sampler.replicates import KULLDORFF, p_values

pytestmark = pytest.mark.validation
N_AREAS, N_MAPS = 100, 200
IN_TIME = {"n_times": 6, "cluster_times": 2, "mean_cases": 4}
# How maps are made, how they are scanned, and the risks of clusters of 2, 10 and 40 areas.
DESIGNS = {
    "poisson": ({}, {}, (2.3, 1.55, 1.32)),
    "low": ({}, {"rates": "low"}, (0.15, 0.58, 0.75)),
    "binomial with a covariate": (
        {"family": "binomial", "covariate_effect": 0.4},
        {"family": "binomial", "formula": "covariate"},
        (2.7, 1.65, 1.37),
    ),
    "space-time": (IN_TIME, {}, (2.5, 1.65, 1.38)),
    "space-time with no trend": (IN_TIME, {"time_trend": "none"}, (2.5, 1.65, 1.38)),
    "permutation": (IN_TIME | {"family": "permutation"}, {"scan": "prospective"}, (2.7, 1.7, 1.42)),
}


def alarms(design, size, risk, seed):
    made, options, _ = DESIGNS[design]
    areas = simulate(
        n_areas=N_AREAS, cluster_size=size, relative_risk=risk, seed=seed, **made
    ).areas
    model = eb.Clusters(areas, n_replicates=99, max_clusters=2, **options)
    run = {"seed": seed, "cores": 1}
    ours, papers = (
        scanned.search(**run, progressbar=False).significant.any()
        for scanned in (model, model.with_options(variant="published"))
    )
    scanner = model.scanner
    maxima = scanner.replicates(model.sampler_from(run), False).maxima[:, KULLDORFF]
    kulldorff = scanner.null.kulldorff(model.data.areas.cases)
    best = kulldorff.maximum(scanner.windows, model.data.intervals).statistic
    return ours, p_values([best], maxima)["p_value"][0] <= 0.05, papers


@pytest.mark.parametrize("design", DESIGNS)
def test_the_default_is_as_powerful_as_kulldorffs_scan(design):
    for size, risk in zip((2, 2, 10, 40), (1, *DESIGNS[design][2]), strict=True):
        job = partial(alarms, design, size, risk)
        found = np.array(run_jobs(job, range(N_MAPS), Sampler(), "Maps", False, job))
        ours, kulldorffs, papers = found.T
        only_ours, only_theirs = (ours & ~kulldorffs).sum(), (kulldorffs & ~ours).sum()
        print(
            f"{design}, {size} areas at {risk}: {ours.mean():.1%}; Kulldorff's "
            f"{kulldorffs.mean():.1%}; the paper's {papers.mean():.1%}; "
            f"alone {only_ours} and {only_theirs}"
        )
        if risk == 1:
            assert stats.binomtest(ours.sum(), N_MAPS, 0.05).pvalue > 0.001
            continue
        assert ours.mean() > 0.25
        # McNemar's test, on the maps where only one of the two raises an alarm.
        assert stats.binom.cdf(only_ours, only_ours + only_theirs, 0.5) > 0.01
        if size == 40:
            assert ours.sum() > papers.sum()
