import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import envbayes as eb
from envbayes.models.analog import simulate
from helpers import assert_mean

pytestmark = pytest.mark.slow


@pytest.fixture
def fit(paper_fit):
    return paper_fit


def test_the_mean_is_the_weighted_average_of_the_analogs(fit, quick):
    fixed = fit.model.with_priors(n_lags=20, n_analogs=3, bandwidth=0.05).fit(**quick)
    table = fixed.analogs().set_index("time")
    nearest = table.distance.nsmallest(3)
    kernel = np.exp(-(nearest**2) / (2 * 0.05))
    pd.testing.assert_series_equal(table.weight[:3], kernel / kernel.sum(), check_names=False)
    assert table.probability.tolist() == [1] * 3 + [0] * 14

    coefficients = fixed.idata.posterior.coefficients.mean(["chain", "draw"])
    average = table.weight.values @ coefficients.sel(time=table.index.values).values
    expected = fit.model.prepared.offset.values + fit.model.prepared.basis.values @ average
    np.testing.assert_allclose(fixed.forecast()["mean"], expected)
    assert_mean(fixed.forecast_draws().mean("site"), expected.mean())


def test_published_intervals_are_narrower(fit, build, quick):
    published = build(variant="published").fit(**quick)
    widths = [one.forecast().eval("upper - lower").mean() for one in (published, fit)]
    assert widths[0] < 0.8 * widths[1]
    assert "far too narrow" in published.report().answer[-1]


@pytest.mark.parametrize("overdispersion", [0.0, 0.3])
@pytest.mark.validation
def test_forecasts_of_simulated_years_are_skilful_and_calibrated(quick, overdispersion):
    example = simulate(n_sites=100, n_years=70, overdispersion=overdispersion, seed=2)
    fit = eb.AnalogForecast(
        example.counts, example.forcing, variant="calibrated", target=1991, n_basis=4
    ).fit(**quick)
    scores = pd.concat(fit.scores(year) for year in range(1991, 2021))
    mspe = scores.groupby("forecast").mspe.mean()
    assert mspe["analog"] < mspe.drop("analog").min()
    # Sites share a year's error, so the year is the unit. Whole-number bounds add up to 0.02.
    coverage = scores.coverage_95["analog"]
    assert abs(coverage.mean() - 0.96) < 0.01 + 4 * coverage.sem()


def test_spare_basis_vectors_do_not_widen_the_intervals(build, example, quick):
    counts = example.counts.assign(count=np.random.default_rng(0).poisson(30, len(example.counts)))
    fit = build(counts, variant="calibrated", n_basis=12).fit(**quick)
    assert float(fit.forecast_draws().var("sample").mean()) < 1.5 * 30


def test_pointwise_groups_serve_arviz(fit):
    idata = fit.log_likelihood(thin=2)
    assert "log_likelihood" not in fit.idata.children
    observed, prepared = idata.observed_data.counts, fit.model.prepared
    intensity = prepared.offset + xr.dot(prepared.basis, idata.posterior.coefficients)
    intensity = intensity.sel(site=observed.site, time=observed.survey).transpose(
        "chain", "draw", ...
    )
    exact = stats.poisson.logpmf(observed, intensity)
    np.testing.assert_allclose(idata.log_likelihood.counts, exact, rtol=1e-6)
    with pytest.warns(UserWarning, match="Pareto"):
        assert az.loo(idata).elpd < exact.sum(axis=2).mean()

    idata = fit.posterior_predictive(thin=2)
    residuals = (idata.posterior_predictive.counts - intensity) / np.sqrt(intensity)
    assert_mean(residuals.mean("observation"), 0)
    assert_mean((residuals**2).mean("observation"), 1)
    assert az.plot_ppc_rootogram(idata).viz["figure"].item().axes
    assert len(az.summary(fit.idata)) == len(fit.summary()) == 4 + 17 * 3


def test_totals_are_widened_to_their_errors_in_the_trials(build, example, quick):
    rng = np.random.default_rng(0)
    counts = example.counts.assign(count=rng.poisson(np.tile(rng.lognormal(3, 0.4, 20), 40)))
    total = build(counts, variant="calibrated", n_basis=8).fit(**quick).totals().iloc[0]
    assert 0.25 < np.log(total.upper / total.lower) / 4 < 0.8  # the log total's sd is 0.4
