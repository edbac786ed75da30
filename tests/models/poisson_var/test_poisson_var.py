import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.models.poisson_var import simulate
from envbayes.models.poisson_var.graph import damping
from helpers import FIXTURES, assert_mean


@pytest.fixture(scope="module")
def example():
    return simulate(n_sites=40, n_years=40, seed=4)


@pytest.fixture(scope="module")
def fit(example):
    counts = example.counts.query("time != 2000")
    model = eb.PoissonVAR(counts, example.covariates, target=2019, n_basis=3)
    return model.fit(seed=1, draws=300, tune=200, chains=2, progressbar=False)


@pytest.mark.slow
def test_the_truth_is_recovered(fit, example):
    wetland_sd = example.covariates.wetland.std()
    for name, truth in (("noise_sd", 0.3), ("site_sd", 0.5), ("effects", 0.4 * wetland_sd)):
        assert abs(fit.draws(name).mean() - truth) < 4 * fit.draws(name).std(), name
    # The basis is the true one up to a turn, which leaves the eigenvalues alone.
    found = np.linalg.eigvals(fit.transition().mean("sample"))
    np.testing.assert_allclose(np.abs(found), 0.8, atol=0.2)
    assert 0.15 < np.angle(found).max() < 0.6
    assert fit.effects().low[0] > 1


@pytest.mark.slow
def test_forecasts_follow_the_transition_and_widen(fit):
    basis, coefficients = fit.model.prepared.basis.values, fit.draws("coefficients")
    step = np.einsum("djk,dk->dj", fit.transition().values, coefficients[:, -1])
    average = coefficients[:, fit.idata.posterior.time != 2000].mean(axis=1)
    logs = fit.draws("site_level") + (step - average) @ basis.T
    busy = logs.mean(axis=0) > 3  # where a count's log is close to its intensity's
    drawn = np.log(fit.forecast_draws().values.T[:, busy] + 0.5)
    assert_mean((drawn - logs[:, busy]).mean(axis=1), 0)
    near, far = (np.log(fit.forecast_draws(year).sum("site")).std() for year in (2019, 2024))
    assert far > 1.2 * near


@pytest.mark.slow
def test_a_year_with_no_survey_is_less_certain(fit):
    spread = fit.idata.posterior.coefficients.std(["chain", "draw"]).diff("time").sum("component")
    assert spread.idxmax() == 2000


@pytest.mark.slow
def test_it_saves_reports_and_serves_arviz(fit, tmp_path):
    eb.write_outputs(fit, tmp_path)
    assert eb.load(tmp_path).results() == fit.results()
    assert pd.read_csv(tmp_path / "effects.csv").covariate.tolist() == ["wetland"]
    observed = fit.idata.observed_data.counts
    replicates = fit.posterior_predictive(thin=3).posterior_predictive.counts
    assert abs(np.log(replicates.mean() / observed.mean())) < 0.03
    assert np.isfinite(fit.log_likelihood(thin=30).log_likelihood.counts).all()


@pytest.mark.slow
def test_intervals_take_a_prob(fit):
    effects = fit.effects(prob=0.5).iloc[0]
    quartiles = np.quantile(np.exp(fit.draws("effects")), [0.25, 0.75])
    np.testing.assert_allclose([effects.low, effects.high], quartiles)
    band = fit.plot_dynamics(prob=0.5).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    upper = np.quantile(fit.draws("coefficients")[:, :, 0], 0.75, axis=0)
    assert band.max() == pytest.approx(upper.max())


def gain(matrices, n):
    powers = np.linalg.matrix_power(np.asarray(matrices), n)
    return np.sqrt((np.linalg.svd(powers, compute_uv=False) ** 2).mean(axis=-1))


@pytest.mark.parametrize(
    ("transition", "n_times", "expected"),
    [
        ([[0.0, 0.0], [0.0, 0.0]], 30, 1),
        ([[1.0, 0.0], [0.0, 1.0]], 30, 1),
        ([[0.6, -0.75], [0.75, 0.6]], 30, 1),
        ([[-1.25]], 3, 0.8),
        ([[3.0, -4.0], [4.0, 3.0]], 5000, 0.2),
        ([[1.1, 2.0], [0.0, 0.5]], 20, gain([[1.1, 2.0], [0.0, 0.5]], 32) ** (-1 / 32)),
    ],
)
def test_only_a_transition_that_grows_is_damped(transition, n_times, expected):
    found = damping(pt.as_tensor(np.array(transition)), n_times).eval(mode=INTERPRETED)
    assert found == pytest.approx(expected)


def test_a_fits_transition_is_damped_as_its_graphs_is():
    fit = eb.load(FIXTURES / "poisson-var-format-11.nc")
    n = 2 ** int(np.ceil(np.log2(fit.idata.posterior.sizes["time"])))
    gains, is_damped = gain(fit.transition(), n), fit.draws("damping") < 1
    assert is_damped.any() and not is_damped.all()
    np.testing.assert_allclose(gains[is_damped], 1, rtol=1e-4)
    assert (gains[~is_damped] <= 1).all()


def test_a_fit_that_needs_no_damping_is_not_called_stuck():
    fit = eb.load(FIXTURES / "poisson-var-format-11.nc")
    fit.idata["posterior"]["damping"] = xr.ones_like(fit.idata["posterior"]["damping"])
    assert np.isfinite(fit.summary().rhat).all()


def test_an_earlier_fit_stays_undamped(tmp_path):
    eb.load(FIXTURES / "poisson-var-format-2.nc").save(tmp_path / "fit.nc")
    fit = eb.load(tmp_path)
    assert not fit.model.options.limit_growth and "damping" not in fit.model.graph
    saved = xr.open_datatree(FIXTURES / "poisson-var-format-2.nc")["posterior"]
    first = saved["persistence"] + 0.2 * saved["transition_deviation"][:, :, 0, 0]
    np.testing.assert_allclose(fit.transition()[:, 0, 0], first.to_numpy().ravel(), atol=1e-6)


@pytest.mark.slow
def test_the_prior_does_not_explode_over_a_long_record():
    model = eb.PoissonVAR(simulate(n_sites=30, n_years=120, seed=1).counts)
    damped, free = (
        one.prior_predictive(200, seed=1).prior_predictive.counts.quantile(0.99)
        for one in (model, model.with_options(limit_growth=False))
    )
    assert damped < 1e7 and free > 1e12


def test_an_unused_forcing_is_noted_under_other_options_too(example):
    model = eb.PoissonVAR(example.counts, forcing=np.zeros(3)).with_options(target=2019)
    assert "does not use the forcing" in model.notes[-1]
    assert list(model.data) == ["counts"]


def test_the_graph_holds_nothing_from_the_target_or_after(example):
    changed = example.counts.assign(
        count=example.counts["count"].mask(example.counts.time > 2009, 7)
    )
    one, other = (eb.PoissonVAR(counts, target=2010) for counts in (example.counts, changed))
    assert one.prepared.equals(other.prepared)
    assert one.split.training.equals(other.split.training)
    hindcast = one.with_options(hindcast=True)
    assert hindcast.graph.coords["gap"] == (2010,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sites: {"covariates": sites[1:]}, "lack the sites S001"),
        (lambda sites: {"covariates": sites.assign(wetland=1)}, "same at every site"),
        (lambda sites: {"priors": {"effect_sd": 2}}, "no covariates"),
        (lambda sites: {"n_basis": 45}, "allow at most 39"),
    ],
)
def test_bad_input(example, change, message):
    with pytest.raises(eb.InputError, match=message):
        eb.PoissonVAR(example.counts, **change(example.covariates))
