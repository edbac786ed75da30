"""Modes and their drivers as a user meets them."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xeofs

import envbayes as eb
from envbayes.data.grids import assembly, fields
from envbayes.data.grids.anomalies import monthly_anomalies
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.modes import simulate
from envbayes.models.modes.data import inputs
from helpers import ROOT


@pytest.fixture(scope="module")
def run():
    return simulate(seed=1)


@pytest.fixture(scope="module")
def fit(run):
    return eb.Modes(run.field, run.indices, seasons={"wet": "Nov-Mar"}).fit(
        seed=1, progressbar=False
    )


def test_planted_patterns_drivers_and_trend_are_recovered(fit, run):
    assert fit.converged
    assert (xr.corr(fit.patterns(), run.truth.pattern, ["lat", "lon"]) > 0.97).all()
    assert len(fit.patterns()) == 3
    table = fit.coefficients().query("term != 'Intercept'")
    strongest = table.loc[(table["mean"] / table.sd).abs().groupby(table["mode"]).idxmax()]
    assert strongest.term.tolist() == ["pacific", "atlantic", "trend"]
    effects, truth = fit.effects(), run.truth.effect
    at_peaks = (abs(effects["mean"] - truth) / effects["sd"]).where(abs(truth) > 5)
    assert at_peaks.mean() < 2
    shares = fit.variance_shares().set_index(["mode", "driver"])["mean"]
    np.testing.assert_allclose(shares.drop("field").groupby("mode").sum(), 1, atol=0.1)
    assert shares["field", "pacific"] == pytest.approx(
        shares["1", "pacific"] * fit._explained[0], rel=0.2
    )


def test_forecasts_follow_the_indices_that_are_given(fit, run):
    usual, warmer = (
        fit.forecast(),
        fit.forecast(run.indices[-12:].assign(pacific=lambda t: t.pacific + 1)),
    )
    slope = fit.coefficients().query("term == 'pacific'")["mean"].to_numpy()
    np.testing.assert_allclose((warmer["mean"] - usual["mean"]), slope.repeat(12), atol=0.01)
    field = fit.forecast_field()
    truth = field["climatology"] + xr.dot(run.truth.series, run.truth.pattern)
    assert abs(field["mean"] - truth).mean() < abs(field["climatology"] - truth).mean()
    with pytest.raises(eb.InputError, match="no value for 2021-01 to 2021-02"):
        fit.forecast(horizon=14)


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_outputs_are_written_and_a_loaded_fit_repeats_them(fit, method, tmp_path):
    fit = fit if method == "bayes" else fit.model.with_options(method="ml").fit(seed=1)
    eb.write_outputs(fit, tmp_path)
    loaded = eb.load(tmp_path)
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table)
    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        assert maps["effect_upper"].attrs["units"] == "mm/month"
        assert maps["seasonal_mean"].mean() > maps["annual_mean"].mean()
    assert len(json.loads((tmp_path / "results.json").read_text())["explained_variance"]) == 3
    if method == "bayes":
        assert 0.8 < loaded.posterior_predictive(50)["posterior_predictive"]["series"].std() < 1.2
    else:
        tests = loaded.nested_models().set_index(["mode", "added"]).p_value
        assert tests[[(1, "pacific"), (2, "atlantic"), (3, "trend")]].max() < 1e-6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("standardize", [True, False])
def test_the_rotated_modes_are_xeofs(run, standardize):
    anomalies = monthly_anomalies(run.field, (0, 10**6))
    theirs = xeofs.single.EOF(3, standardize=standardize, use_coslat=True, solver="full").fit(
        anomalies, "time"
    )
    turned = xeofs.single.EOFRotator(3, rtol=1e-13).fit(theirs)
    ours = eb.Modes(run.field, n_modes=3, standardize=standardize).prepared
    np.testing.assert_allclose(ours["spectrum"][:3], theirs.explained_variance_ratio())
    np.testing.assert_allclose(
        np.diag(ours["overlap"]), turned.explained_variance_ratio(), rtol=1e-4
    )
    assert (xr.corr(ours["series"], turned.scores(), "time") > 0.9999).all()


def test_masks_constants_gaps_and_chunks(run, fit, quick, monkeypatch, tmp_path):
    field = run.field.where(np.random.default_rng(1).random(run.field.shape) > 0.15)
    field[:, 0, 0], field[:, 0, 1], field[100:, 0, 2] = np.nan, 7, np.nan
    whole = eb.Modes(field, method="ml", n_modes=3).fit()
    found = whole.patterns()
    np.testing.assert_array_equal(found[0, 0, :3], [np.nan, 0, np.nan])
    assert float(abs(found - fit.patterns()).max()) < 0.12 * float(found.max())
    assert len(whole.results()["notes"]) == 3

    monkeypatch.setattr(assembly, "BLOCK", 20_000)
    for module in (assembly, fields, inputs):
        monkeypatch.setattr(module, "SMALL", 1000)
    field.to_netcdf(tmp_path / "rain.nc")
    chunked = eb.Modes(eb.read_field(tmp_path / "rain.nc"), n_modes=3)
    assert len(chunked.data.field.chunks[1]) > 5
    chunked.fit(**quick).save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(
        eb.load(tmp_path / "fit.nc").patterns().drop_vars("mode"), found.drop_vars("mode")
    )


def test_a_raw_series_gets_its_harmonics_lags_and_events(run):
    rng, months = np.random.default_rng(2), run.indices.index[2:240]
    angle, spike = (
        np.pi * months.month / 6,
        months.isin(pd.date_range("1995-06", "1995-11", freq="MS")),
    )
    flow = (
        900
        + 80 * np.cos(angle)
        + 30 * np.sin(2 * angle)
        + 120 * spike
        + rng.normal(0, 10, len(months))
    )
    series = pd.Series(
        flow.to_numpy() + 25 * run.indices.pacific.to_numpy()[:238], months + pd.Timedelta(days=14)
    )
    options = {
        "anomalies": False,
        "lags": {"pacific": [0, 2]},
        "events": {"dam": "1995-06/1995-11"},
    }
    fit = eb.Modes(series, run.indices, **options).fit(
        seed=1, chains=2, draws=400, progressbar=False
    )
    table = fit.coefficients().set_index("term")
    truth = pd.Series({"cos1": 80, "sin2": 30, "dam": 120, "pacific": 0, "pacific (lag 2)": 25})
    assert (abs(table["mean"] - truth) / table.sd).max() < 4
    assert 800 < fit.forecast()["mean"].mean() < 1000
    assert len(fit.report().sections) > 4


def test_bad_input_names_its_cause(run):
    field, indices = run.field, run.indices
    for data, options, message in [
        ((field, indices[24:]), {}, "'pacific' has no value for 1990-01 to 1991-12"),
        ((field, indices), {"lags": 3}, "1989-10 to 1989-12, which its lag of 3 needs"),
        ((field.drop_isel(time=[5, 6]),), {}, "no data for 1990-06 to 1990-07"),
        ((xr.Dataset({"rain": field, "snow": field}),), {}, "set `variable`.*rain, snow"),
        ((field, indices.assign(twin=2 * indices.pacific)), {}, "twin is collinear with pacific"),
        ((field, indices), {"lags": {"pacfic": 1}}, "Did you mean 'pacific'"),
        ((field,), {"events": {"old": "1950-01"}}, "old is zero in every month"),
        ((field,), {"seasons": {"wet": "Nov-Mxr"}}, "is no season"),
        ((field[:20],), {"anomalies": True}, "20 months"),
        ((indices.pacific[::12],), {}, "every 12 months"),
    ]:
        with pytest.raises(eb.InputError, match=message):
            eb.Modes(*data, **options)


def test_the_format_4_file_still_opens():
    fit = eb.load(ROOT / "tests/fixtures/modes-format-4.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/modes-format-4.csv")
    np.testing.assert_allclose(fit.forecast()[["mean", "upper"]], expected[["mean", "upper"]])


@pytest.fixture(scope="module", params=["modes-format-4", "modes-published-format-4"])
def saved(request):
    return eb.load(ROOT / f"tests/fixtures/{request.param}.nc")


@pytest.mark.parametrize(
    "method", ["coefficients", "variance_shares", "effects", "forecast", "forecast_field"]
)
def test_prob_sets_the_intervals(saved, method):
    narrow, wide = getattr(saved, method)(prob=0.5), getattr(saved, method)()
    np.testing.assert_array_equal(narrow["mean"], wide["mean"])
    ratio = (narrow["upper"] - narrow["lower"]) / (wide["upper"] - wide["lower"])
    assert 0.2 < float(ratio.median()) < 0.45  # 0.34 for a normal, and less for a skewed share
    with pytest.raises(eb.InputError, match="prob"):
        getattr(saved, method)(prob=95)


def test_the_figures_follow_prob_and_ax(saved):
    labels = [text.get_text() for text in saved.plot_forecast(prob=0.8).legends[0].get_texts()]
    assert "80% interval" in labels

    ax = saved.plot_coefficients(prob=0.5).axes[0]
    rows = saved.coefficients(0.5).query("term != 'Intercept'")
    rows = rows[rows.term == rows.term.iloc[0]]
    ols_bars, bars = (np.array(lines.get_segments())[..., 0] for lines in ax.collections)
    np.testing.assert_allclose(bars, rows[["lower", "upper"]])
    np.testing.assert_allclose(np.ptp(ols_bars, axis=1), 1.349 * rows.ols_sd, rtol=1e-3)

    (band,) = saved.plot_residuals(prob=0.5).axes[1].patches
    assert band.get_height() == pytest.approx(1.349 / len(saved.model.data.months) ** 0.5, rel=1e-3)
    with pytest.raises(eb.InputError, match="prob"):
        saved.plot_effects(prob=95)

    figure, ax = plt.subplots()
    assert saved.plot_scree(ax=ax) is figure and ax.has_data()
    plt.close(figure)


def test_an_option_that_is_set_overrides_the_variant(run):
    model = eb.Modes(run.field, variant="published", area_weights=True)
    options = model.resolved_options
    assert (options.method, options.standardize, options.area_weights) == ("ml", True, True)
    options = model.with_options(variant="default").resolved_options
    assert (options.method, options.standardize) == ("bayes", False)


def covered(seed):
    run = simulate(n_years=19, shape=(8, 10), effects=0, seed=seed)
    model, found = eb.Modes(run.field, run.indices, n_modes=3), {}
    for method in ("ml", "bayes"):
        fit = model.with_options(method=method).fit(
            seed=seed, chains=1, draws=600, tune=200, progressbar=False
        )
        table, effects = fit.coefficients().query("term != 'Intercept'"), fit.effects()
        found[method] = (table.lower * table.upper < 0).mean()
        found[f"{method} trend"] = (table.lower * table.upper < 0)[table.term == "trend"].mean()
        found[f"{method} maps"] = float((effects["lower"] * effects["upper"] < 0).mean())
    return found | {"ols": (abs(table.ols) < 1.96 * table.ols_sd).mean()}


@pytest.mark.validation
def test_with_nothing_planted_intervals_cover_zero():
    table = pd.DataFrame(run_jobs(covered, range(100), Sampler(), "Fields", False, covered))
    print("", table.agg(["mean", "sem"]).round(3).to_string(), sep="\n")
    assert abs(table.bayes.mean() - 0.95) < 3 * table.bayes.sem()
