import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import envbayes as eb
from envbayes.models.analog import simulate
from helpers import assert_mean

PREDICTED = ["site", "time", "mean", "lower", "upper"]


def same_forecast(one, other, year=None):
    return one.forecast(year)[PREDICTED].equals(other.forecast(year)[PREDICTED])


def altered(counts, rows):
    """Other counts in those rows, with other sites missing."""
    values = np.where(np.arange(len(counts)) % 7 == 0, np.nan, 500)
    return counts.assign(count=counts["count"].mask(rows, values))


def scrambled(field, after):
    """Noise after a month, with a cell that goes missing."""
    noise = field.copy(data=np.random.default_rng(0).normal(size=field.shape).astype(field.dtype))
    noise[:, 1, 1] = np.nan
    return field.where(field.time <= np.datetime64(after), noise)


def test_a_forecast_sees_nothing_after_its_origin(fit, build, example, quick):
    counts = altered(example.counts, example.counts.time >= 2018)
    assert same_forecast(fit, build(counts, scrambled(example.forcing, "2017-05")).fit(**quick))
    past = example.counts.query("time < 2018"), example.forcing.sel(time=slice(None, "2017-05"))
    assert same_forecast(fit, build(*past, target=None).fit(**quick))


def test_a_forecast_sees_everything_up_to_its_origin(fit, build, example, quick):
    counts = altered(example.counts, example.counts.time == 2017)
    assert not same_forecast(fit, build(counts).fit(**quick))
    assert not same_forecast(fit, build(forcing=scrambled(example.forcing, "2017-04")).fit(**quick))


def test_a_later_year_sees_the_forcing_only_to_its_own_origin(fit, build, example, quick):
    other = build(forcing=scrambled(example.forcing, "2018-05")).fit(**quick)
    assert same_forecast(fit, other, 2019)
    assert not same_forecast(fit, other, 2020)
    with pytest.raises(eb.InputError, match="lacks 2021-01 to 2021-05"):
        fit.forecast(2022)


def test_a_hindcast_does_not_see_its_own_year(build, example, quick):
    counts = altered(example.counts, example.counts.time == 2010)
    one, other = (
        build(table, target=2010, hindcast=True).fit(**quick) for table in (example.counts, counts)
    )
    assert same_forecast(one, other)
    assert set(one.analogs().year) == set(range(2001, 2021)) - {2010}
    assert "other_years_mean" in one.scores().index


def test_a_training_year_is_forecast_by_a_fresh_fit(fit, build, quick, caplog):
    assert same_forecast(fit, build(target=2015).fit(**quick), 2015)
    assert "Fitting again with target=2015" in caplog.text


def test_row_order_and_grid_layout_change_nothing(fit, build, example, quick):
    field = example.forcing.assign_coords(lon=(example.forcing.lon + 180) % 360 - 180)
    field = field.sortby("lon").sortby("lat", ascending=False)
    counts = example.counts.sample(frac=1, random_state=0)
    assert same_forecast(fit, build(counts, field).fit(**quick))


def test_the_mean_is_the_weighted_average_of_the_analogs(fit, quick):
    fixed = fit.model.with_priors(n_lags=20, n_analogs=3, bandwidth=0.05).fit(**quick)
    table = fixed.analogs().set_index("year")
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
    assert "far too narrow" in published.story().answer[-1]


@pytest.mark.parametrize("overdispersion", [0.0, 0.3])
def test_forecasts_of_simulated_years_are_skilful_and_calibrated(quick, overdispersion):
    example = simulate(n_sites=100, n_years=70, overdispersion=overdispersion, seed=2)
    fit = eb.AnalogForecast(example.counts, example.forcing, target=1991, n_basis=4).fit(**quick)
    scores = pd.concat(fit.scores(year) for year in range(1991, 2021))
    mspe = scores.groupby("forecast").mspe.mean()
    assert mspe["analog"] < mspe.drop("analog").min()
    # Sites share a year's error, so the year is the unit. Whole-number bounds add up to 0.02.
    coverage = scores.coverage_95["analog"]
    assert abs(coverage.mean() - 0.96) < 0.01 + 4 * coverage.sem()


def test_spare_basis_vectors_do_not_widen_the_intervals(build, example, quick):
    counts = example.counts.assign(count=np.random.default_rng(0).poisson(30, len(example.counts)))
    fit = build(counts, n_basis=12).fit(**quick)
    assert float(fit.forecast_draws().var("sample").mean()) < 1.5 * 30


def test_pointwise_groups_serve_arviz(fit):
    idata = fit.log_likelihood(thin=2)
    assert "log_likelihood" not in fit.idata.children
    observed, prepared = idata.observed_data.counts, fit.model.prepared
    intensity = prepared.offset + xr.dot(prepared.basis, idata.posterior.coefficients)
    intensity = intensity.sel(site=observed.site, time=observed.year).transpose(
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


def test_figures_show_the_forecast(fit, build, example, quick):
    dots = fit.plot_maps().axes[1].collections[1]
    np.testing.assert_allclose(dots.get_array(), fit.forecast()["mean"])
    bars = fit.plot_analogs().axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(1)
    assert fit.plot_trajectories().axes[0].get_title().startswith(str(fit.analogs().year[0]))

    bare = build(example.counts.drop(columns=["lon", "lat"]), n_eofs=1, target=2021).fit(**quick)
    assert "ranked" in bare.plot_maps().axes[0].get_xlabel()
    assert bare.plot_trajectories().png()
    with pytest.raises(eb.InputError, match="no counts for 2021"):
        bare.scores()
