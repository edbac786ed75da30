"""The harvest Leslie matrix, its simulator, and the paper's study with them."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.harvest import simulate
from envbayes.models.harvest.simulate import SCENARIOS


def test_growth_and_stable_ages_are_the_matrixs_leading_eigenpair():
    leslie = eb.HarvestLeslie([0.6, 0.8, 0.7], [0.1, 0.3, 0.3, 0.2], [0, 1.2, 1.9, 1.5])
    values, vectors = np.linalg.eig(leslie.matrix)
    leading = vectors[:, values.real.argmax()].real
    assert leslie.growth_rate == pytest.approx(values.real.max())
    np.testing.assert_allclose(leslie.stable_ages(), leading / leading.sum())
    assert np.abs(np.linalg.eigvals(leslie.with_growth().matrix)).max() == pytest.approx(1)


def test_type_three_has_the_papers_survivals():
    leslie = eb.HarvestLeslie.from_beta(*SCENARIOS["III"], 8, 0.05, 0.2)
    np.testing.assert_allclose(leslie.survival, [0.67, 0.63, 0.58, 0.51, 0.42, 0.3, 0.13], 0, 0.006)
    assert leslie.growth_rate == pytest.approx(1)


def test_the_simulator_follows_its_matrix_and_reports_a_part():
    run = simulate(n_years=40, reporting=0.3, survival_spread=0, fertility_spread=0, seed=1)
    alive, killed = run.truth["population"].sum("year"), run.truth["killed"].sum("year")
    np.testing.assert_allclose(alive / alive.sum(), run.leslie.stable_ages(), atol=0.002)
    assert (abs(killed / (killed + alive) - run.leslie.harvest) < 2 / np.sqrt(alive)).all()
    assert run.harvest["count"].sum() / float(killed.sum()) == pytest.approx(0.3, abs=0.005)


def test_impossible_rates_are_refused():
    with pytest.raises(eb.InputError, match="survival: is a probability"):
        eb.HarvestLeslie([1.2], [0, 0], [0, 1])
    with pytest.raises(eb.InputError, match="reporting: give one number or 5"):
        simulate(reporting=[0.5, 0.5])


def trial(job):
    scenario, variant, seed = job
    run = simulate(eb.HarvestLeslie.from_beta(*SCENARIOS[scenario], 8, 0.05, 0.2), seed=seed)
    model = eb.Harvest(run.harvest, variant=variant)
    fit = model.fit(seed=seed, chains=1, draws=600, tune=300, progressbar=False)
    ages, ratio = fit.ages(), fit.harvest_ratio().iloc[0]
    truth = run.truth["age_distribution"].to_numpy()
    return {
        **{f"bias_{n}": one for n, one in enumerate(ages["mean"] - truth, 1)},
        "raw_bias_1": ages.harvest_share[0] - truth[0],
        "coverage": ((ages.lower <= truth) & (truth <= ages.upper)).mean(),
        "juvenile_coverage": ages.lower[0] <= truth[0] <= ages.upper[0],
        "ratio": ratio["mean"],
        "ratio_coverage": ratio.lower <= 0.25 <= ratio.upper,
    }


@pytest.mark.validation
def test_the_papers_three_scenarios():
    variants = ("default", "published")
    jobs = [(name, one, seed) for name in SCENARIOS for one in variants for seed in range(100)]
    rows = run_jobs(trial, jobs, Sampler(), "Trials", False)
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(jobs)).groupby(level=[0, 1]).mean()
    print(table.round(3).to_string())
    assert (table.bias_1.abs() < table.raw_bias_1.abs() / 3).all()
    assert (table.xs("default", level=1).coverage > 0.85).all()
