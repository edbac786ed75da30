"""Totals of simulated animals that no family generated: schools, hot spots and empty maps."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler

SIDE, N_SURVEYED = 40, 300
RUN = {"chains": 1, "cores": 1, "draws": 600, "tune": 250, "progressbar": False}


def landscape(kind, seed):
    """Cells with a survey of some, and the true total. A group is seen whole or not at all."""
    rng = np.random.default_rng(seed)
    y, x = np.divmod(np.arange(SIDE**2), SIDE)
    depth = x / SIDE + 0.15 * np.sin(y / 5 + rng.uniform(0, 6))
    bumps = [np.hypot(x - a, y - b) for a, b in rng.uniform(5, SIDE - 5, (3, 2))]
    if kind == "schools":
        rate, median, sd = 2.5 * np.exp(-(((depth - 0.6) / 0.25) ** 2)), 25, 1.1
    elif kind == "hot spots":
        rate, median, sd = 2 + sum(150 * np.exp(-((one / 3) ** 2)) for one in bumps), 1, 0
    else:
        rate, median, sd = 6.0 * (bumps[0] < 8), 1, 0.5
    homes = np.repeat(np.arange(SIDE**2), rng.poisson(rate))
    sizes = np.ceil(median * rng.lognormal(0, sd, len(homes)))
    effort = np.full(SIDE**2, np.nan)
    effort[rng.choice(SIDE**2, N_SURVEYED, replace=False)] = rng.uniform(0.05, 0.2, N_SURVEYED)
    seen = rng.random(len(homes)) < effort[homes]
    count = np.where(effort > 0, np.bincount(homes, sizes * seen, SIDE**2), np.nan)
    cells = pd.DataFrame({"x": x, "y": y, "depth": depth, "effort": effort, "count": count})
    return cells.assign(area=1.0), sizes.sum()


def model_of(cells, layout, **options):
    if layout == "one table":
        return eb.Abundance(cells, **options)
    survey = cells.dropna().drop(columns="area")
    return eb.Abundance(cells.drop(columns=["effort", "count"]), survey=survey, **options)


def test_the_default_is_safe_on_schools_and_lognormal_noise_fails_its_checks():
    cells, truth = landscape("schools", 1)
    model = model_of(cells, "one table", smooth="depth")
    assert model.data.family.name == "negative_binomial_1"
    assert "clumped" in model.notes[-1]
    fit = model.fit(seed=1, **RUN)
    total = fit.totals().iloc[0]
    assert truth / 5 < total.lower < truth < total.upper < 5 * truth
    assert fit.check()["baseline"].passed and fit.check()["tail"].passed

    checks = model.with_options(family="poisson_lognormal").fit(seed=1, **RUN).check()
    for name in ("baseline", "tail"):
        assert not checks[name].passed
        assert 'family = "negative_binomial_1"' in checks[name].message


def study(kind, layout, options, seed):
    cells, truth = landscape(kind, seed)
    fit = model_of(cells, layout, **options).fit(seed=seed, **RUN)
    total, checks = fit.totals().iloc[0], fit.check()
    return {
        "family": fit.model.data.family.name,
        "covered": total.lower <= truth <= total.upper,
        "plain_covered": abs(total.baseline - truth) <= 1.96 * total.baseline_se,
        "ratio": total.q50 / truth,
        "upper_ratio": total.upper / truth,
        "warned": not (checks["baseline"].passed and checks["tail"].passed),
    }


@pytest.mark.validation
@pytest.mark.parametrize("kind", ["schools", "hot spots", "empty"])
@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("one table", {"smooth": "depth"}),
        ("two tables", {"smooth": "depth"}),
        ("two tables", {"spatial": "matern"}),
    ],
    ids=["one table", "smooth", "matern"],
)
def test_the_default_intervals_cover_the_total(kind, layout, options):
    job = partial(study, kind, layout, options)
    results = pd.DataFrame(run_jobs(job, range(100), Sampler(), "Landscapes", False, job))
    shares = results[["covered", "plain_covered", "warned"]].mean()
    ratios = results[["ratio", "upper_ratio"]].median()
    print(kind, layout, options, *pd.concat([shares, ratios]).round(2).items())
    print(results.groupby("family").covered.agg(["size", "mean"]), results.ratio.max())
    assert shares.covered >= 0.9
    assert 0.8 < ratios.ratio < 1.25
