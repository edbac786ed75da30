import numpy as np
import pymc as pm
import pytest
import xarray as xr

import envbayes as eb
from helpers import assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.model("grouped")]
RUN = {"seed": 1, "cores": 1, "progressbar": False}


def line(batch):
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        pm.Potential("prior", -(beta**2).sum() / 2)  # it must count once, not once a batch
        pm.Deterministic("total", beta.sum())
        mean = pm.Deterministic("mean", beta[0] + beta[1] * pm.Data("x", batch[0]))
        pm.Normal("y", mean, 1, observed=pm.Data("values", batch[1]))
    return model


def batch(size, seed, slope=0.5):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    return x, rng.normal(1 + slope * x)


def assert_exact(fit, stored=np.inf):
    assert fit.check(), fit.check()
    x, y = map(np.concatenate, zip(*fit.batches, strict=True))
    design = np.column_stack([np.ones_like(x), x])
    covariance = np.linalg.inv(design.T @ design + np.eye(2))
    centred = fit.idata.posterior.beta.values - covariance @ design.T @ y
    for k in range(2):
        for values, moment in ((centred[..., k], 0), (centred[..., k] ** 2, covariance[k, k])):
            assert_mean(values, moment, values.std() / np.sqrt(stored))
    np.testing.assert_allclose(fit.idata.posterior.total, fit.idata.posterior.beta.sum(axis=-1))


@pytest.fixture(scope="module")
def fit():
    return eb.Sequential(line, batch(20, 0)).fit(**RUN)


def test_updates_match_the_posterior_of_all_at_once(fit):
    for seed in (1, 2, 3):
        fit = fit.update(batch(7, seed), progressbar=False)
    table = fit.diagnostics()
    assert list(table.index) == [2, 3, 4]
    assert not table.rejuvenated.any()
    assert table.effective_draws.iloc[-1] < len(np.unique(fit.idata.posterior.total))
    assert_exact(fit, table.effective_draws.min())


def test_a_surprising_batch_fails_the_checks_or_is_rejuvenated(fit):
    surprise = batch(200, 4, slope=2)
    worn = fit.update(surprise, rejuvenate=False, progressbar=False)
    assert {"effective_draws", "pareto_k"} <= {check.name for check in worn.check().failures}
    rejuvenated = fit.update(surprise, progressbar=False)
    assert rejuvenated.diagnostics().rejuvenated.item()
    assert_exact(rejuvenated)
    later = rejuvenated.update(batch(5, 5, slope=2), progressbar=False)
    assert_exact(later, later.diagnostics().effective_draws.iloc[-1])


def test_any_samplers_draws_will_do_and_cores_change_nothing(fit):
    model = eb.Sequential(line, fit.batches[0])
    started = model.from_draws(fit.idata.copy(), seed=1)
    one, two = (
        f.update(batch(7, 1), cores=n, progressbar=False) for f, n in ((fit, 1), (started, 2))
    )
    xr.testing.assert_equal(one.idata.posterior.dataset, two.idata.posterior.dataset)


def test_bad_batches_are_refused(fit):
    with pytest.raises(eb.InputError, match="missing or impossible"):
        fit.update((np.zeros(2), np.array([1.0, np.inf])), progressbar=False)

    def latent(values):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("beta", shape=len(values)), observed=values)
        return model

    with pytest.raises(eb.InputError, match="Keep them the same"):
        eb.Sequential(latent, np.zeros(2)).from_draws(fit.idata).update(np.zeros(3), cores=1)


def test_mend_is_another_name_for_rejuvenate(fit):
    surprise = batch(200, 4, slope=2)
    assert not fit.update(surprise, mend=False, progressbar=False).diagnostics().rejuvenated.any()
    with pytest.raises(eb.InputError, match="Give only `rejuvenate`"):
        fit.update(surprise, mend=False, rejuvenate=True)


def test_target_accept_reaches_nuts():
    model, short = eb.Sequential(line, batch(20, 1)), RUN | {"draws": 20, "tune": 50, "chains": 2}
    default, same, other = (
        model.fit(**short, target_accept=rate).idata.posterior["beta"] for rate in (None, 0.9, 0.6)
    )
    assert default.equals(same) and not default.equals(other)


def test_none_resets_a_setting_that_an_update_would_keep(fit, tmp_path):
    quiet = {"rejuvenate": False, "progressbar": False}
    stored = fit.update(batch(2, 5), store=tmp_path, **quiet)
    kept = stored.update(batch(2, 6), **quiet).sampler
    reset = stored.update(batch(2, 6), store=None, cores=None, **quiet).sampler
    assert (kept.store, kept.cores) == (tmp_path, 1)
    assert (reset.store, reset.cores) == (None, None)
