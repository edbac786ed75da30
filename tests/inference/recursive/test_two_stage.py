from functools import partial

import numpy as np
import nutpie
import pymc as pm
import pytest
import xarray as xr

import envbayes as eb
import hierarchy
from envbayes.inference.recursive import first_stage
from helpers import assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.model("grouped")]
GROUPS = hierarchy.simulated()
RUN = {"seed": 1, "cores": 1, "progressbar": False}
SHORT = RUN | {"draws": 100, "tune": 100, "chains": 2, "refit": False}


def two_stage(groups=GROUPS, group_model=hierarchy.group_model):
    return eb.TwoStage(group_model, hierarchy.population, groups)


def fits(fit):
    return fit.idata.posterior.attrs["group_fits"]


def assert_exact(fit, groups=GROUPS):
    assert fit.check(), fit.check()
    stored = min(fit.effective_draws().min(), fit.diagnostics().effective_draws.min())
    hierarchy.assert_exact(fit.idata.posterior, groups, stored)


@pytest.fixture(scope="module")
def fit():
    return two_stage().fit(**RUN)


def through_a_rate(values):
    with pm.Model() as model:
        theta = pm.Deterministic("theta", pm.math.log(pm.Gamma("rate", 1, 0.2)))
        pm.Normal("y", theta, 1, observed=pm.Data("values", values))
    return model


def bounded(values, lower=-20.0):
    with pm.Model() as model:
        theta = pm.Uniform("theta", pm.Data("lower", lower), 20)
        pm.Normal("y", theta, 1, observed=pm.Data("values", values))
    return model


def test_it_matches_the_closed_form_with_groups_of_one(fit):
    assert_exact(fit)


@pytest.mark.parametrize("group_model", [through_a_rate, bounded])
@pytest.mark.validation
def test_transformed_working_priors_cancel(group_model):
    fit = two_stage(GROUPS, group_model).fit(**RUN)
    assert_exact(fit)
    if "rate" in fit.idata.posterior:
        np.testing.assert_allclose(np.log(fit.idata.posterior.rate), fit.idata.posterior.theta)


def test_a_misplaced_working_prior_fails_until_it_is_refitted():
    model = two_stage(GROUPS, partial(hierarchy.group_model, mean=3.0, sd=0.5))
    missed = model.fit(**RUN, refit=False)
    assert not missed.converged
    assert not missed.check()["effective_draws"].passed
    assert not missed.check()["pareto_k"].passed
    refitted = model.fit(**RUN)
    assert refitted.diagnostics().refits["g0"] > 0
    assert_exact(refitted)


def test_a_working_prior_that_cuts_the_posterior_is_caught():
    check = two_stage(GROUPS, partial(bounded, lower=0.0)).fit(**SHORT).check()["working_support"]
    assert not check.passed
    assert "g0" in check.detail
    assert "g5" not in check.detail


@pytest.mark.validation
def test_the_stated_monte_carlo_error_covers_both_stages():
    """With so few stored draws their error rules, and the second stage's ESS alone would not."""
    truth, errors = hierarchy.exact(GROUPS)["mu"][0][0], []
    for seed in range(12):
        fit = two_stage().fit(
            **RUN | {"seed": seed, "group_draws": 50, "chains": 2, "refit": False}
        )
        mu = fit.idata.posterior.mu
        errors.append(float(mu.mean() - truth) / float(mu.std()) * fit.effective_draws().mu ** 0.5)
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.8  # chi-squared's 0.999 range


def test_one_compilation_serves_every_group_and_refit(monkeypatch):
    calls, compile_model = [], nutpie.compile_pymc_model
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda m: calls.append(m) or compile_model(m))

    def own_noise(values):
        with pm.Model() as model:
            y = pm.Data("values", values)
            theta = pm.Normal("theta", y.mean(), 30)
            pm.Normal("y", theta, pm.LogNormal("noise", 0, 0.3), observed=y)
        return model

    fit = two_stage(GROUPS, own_noise).fit(**SHORT | {"refit": True})
    assert len(calls) == 1
    assert fits(fit) > len(GROUPS)
    assert fit.idata.posterior.noise.dims == ("chain", "draw", "group")


def test_data_outside_pm_data_are_never_shared(caplog):
    def baked(values):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("theta", 0, 10), 1, observed=values)
        return model

    fit = two_stage({"low": np.full(50, -1.0), "high": np.full(50, 1.0)}, baked).fit(**SHORT)
    assert "wrap every array in pm.Data" in caplog.text
    np.testing.assert_allclose(fit.idata.posterior.theta.mean(["chain", "draw"]), [-1, 1], atol=0.2)


def test_cores_change_no_draw(fit):
    other = two_stage().fit(**RUN | {"cores": 2})
    xr.testing.assert_equal(other.idata.posterior.dataset, fit.idata.posterior.dataset)


def test_an_interrupted_run_resumes(fit, tmp_path, monkeypatch):
    done, fit_group = [], first_stage.fit_group

    def interrupted(job):
        if len(done) == 4:
            raise KeyboardInterrupt
        done.append(job)
        return fit_group(job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(first_stage, "fit_group", interrupted)
        two_stage().fit(**RUN, store=tmp_path)
    resumed = two_stage().fit(cores=1, progressbar=False, store=tmp_path)  # it finds the seed too
    assert fits(resumed) == fits(fit) - 4
    xr.testing.assert_equal(resumed.idata.posterior.dataset, fit.idata.posterior.dataset)

    assert fits(two_stage(GROUPS | {"g1": GROUPS["g1"] + 0.1}).fit(**SHORT, store=tmp_path)) == 1
    for file in tmp_path.glob("*.nc"):
        file.write_bytes(file.read_bytes()[:100])
    assert fits(two_stage().fit(**SHORT, store=tmp_path)) == len(GROUPS)


def test_a_new_group_costs_one_fit_and_a_new_population_none(fit):
    more = {"new": np.random.default_rng(0).normal(1, 1, 20)}
    added = fit.update(more, progressbar=False)
    assert fits(added) == 1
    assert_exact(added, GROUPS | more)

    def mixture(names):
        with pm.Model() as model:
            high = pm.Bernoulli("high", 0.5)
            pm.Normal("theta", 0.8 + 0.4 * high, 1.5, shape=len(names))
        return model

    other = fit.model.with_population(mixture).fit(**SHORT | {"draws": 2000})
    assert fits(other) == 0
    odds = np.exp(
        sum(
            ((y.mean() - 0.8) ** 2 - (y.mean() - 1.2) ** 2) / (2 * (2.25 + 1 / len(y)))
            for y in GROUPS.values()
        )
    )
    assert_mean(
        other.idata.posterior.high, odds / (1 + odds), 0.5 / np.sqrt(other.effective_draws().high)
    )


@pytest.mark.validation
def test_batches_match_the_posterior_of_all_at_once(fit):
    rng = np.random.default_rng(1)
    batches = {"g4": rng.normal(1.8, 1, 3), "g0": rng.normal(2, 1, 200)}
    weighed = fit.update(batches, progressbar=False, refit=False)
    assert fits(weighed) == 0
    assert "(g0)" in weighed.check()["effective_draws"].detail
    assert not weighed.check()
    updated = fit.update(batches, progressbar=False)
    assert updated.diagnostics().refits["g4"] == fit.diagnostics().refits["g4"]
    assert_exact(updated, GROUPS | {k: np.append(GROUPS[k], v) for k, v in batches.items()})


def test_failed_groups_are_named_and_the_others_kept(caplog):
    def picky(values):
        return hierarchy.group_model(values + 0 * values[0])

    fit = two_stage(GROUPS | {"empty": np.zeros(0), "huge": np.array([np.inf])}, picky).fit(**SHORT)
    assert list(fit.idata.posterior.group) == list(GROUPS)
    assert fit.failed.keys() == {"empty", "huge"}
    assert "empty (IndexError" in fit.check()["groups"].detail
    assert "group huge" in caplog.text
    refitted = fit.model.without("empty").with_groups({"huge": np.ones(3)}).fit(**SHORT)
    assert fits(refitted) == 1
    assert refitted.check()["groups"].passed


def shared_parameter(names):
    with pm.Model() as model:
        pm.Normal("theta")
    return model


def non_centred(names):
    with pm.Model() as model:
        pm.Deterministic("theta", pm.HalfNormal("tau") * pm.Normal("z", shape=len(names)))
    return model


@pytest.mark.parametrize(
    ("population", "message"),
    [
        (shared_parameter, "cannot share a parameter"),
        (non_centred, "in the centred form"),
        (lambda names: pm.Model(), "Name them alike"),
        (lambda names: None, "Return its pm.Model"),
    ],
)
def test_a_population_that_does_not_fit_is_refused_at_once(population, message):
    with pytest.raises(eb.InputError, match=message):
        eb.TwoStage(hierarchy.group_model, population, GROUPS)


def test_an_update_keeps_the_settings_that_it_is_not_given(fit):
    updated = fit.update({"g5": np.ones(1)}, draws=50, tune=None, mend=False, progressbar=False)
    assert updated.sampler.arguments() == fit.sampler.arguments() | {"draws": 50, "refit": False}
    assert "chains" not in updated.sampler.model_fields_set
    assert updated.sampler.mend is False
    assert updated.update({"g5": np.ones(1)}, mend=False, progressbar=False).sampler.draws == 50
    assert updated.sampler.cores is not None
    assert updated.update({"g5": np.ones(1)}, cores=None, progressbar=False).sampler.cores is None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"refit": True, "mend": False}, "Give only `refit`"), ({"refti": None}, "mean 'refit'")],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(eb.InputError, match=message):
        two_stage().fit(**keywords)
