"""Calibrations as a user meets them, on a simulated wind network of the paper's size."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import envbayes as eb
from envbayes.data.bases import smoothing
from envbayes.data.grids import model_grids
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.calibration import simulate
from envbayes.models.calibration.data import bases
from envbayes.models.calibration.prediction import predictor, scoring
from helpers import ROOT

WIND = {"value": "wind", "transform": "sqrt", "method": "ml"}


def build(run, **changes):
    tables = {"observations": run.observations, "sites": run.sites, "grid": run.grid}
    return eb.Calibration(**tables | WIND | changes)


@pytest.fixture(scope="module")
def run():
    return simulate(seed=1)


@pytest.fixture(scope="module")
def short():
    return simulate(n_days=8, n_sites=7, side=8, seed=2)


@pytest.fixture(scope="module")
def fit(run):
    return build(run).fit(seed=1)


def forecast_scores(fit, run):
    rows = fit.predict(run.future, grid=run.grid).merge(run.future)
    field, truth = fit.predict_grid(), run.field
    inside = (field.lower <= truth) & (truth <= field.upper)
    return {
        "coverage": rows.wind.between(rows.lower, rows.upper).mean(),
        "grid_coverage": float(inside.sel(time=run.future.time.unique()).mean()),
        "rmse": np.sqrt(((rows["mean"] - rows.wind) ** 2).mean()),
        "raw_rmse": np.sqrt(((rows.raw_model - rows.wind) ** 2).mean()),
    }


def test_the_wind_is_corrected_and_forecast(fit, run):
    summary, scores = fit.summary(), forecast_scores(fit, run)
    assert fit.check()
    assert summary.estimate["output_coefficients[speed]"] == pytest.approx(0.3, abs=0.03)
    assert summary.estimate["residual_nugget[all]"] == pytest.approx(0.02, rel=0.2)
    assert scores["rmse"] < scores["raw_rmse"] / 1.5
    assert 0.88 < scores["coverage"] < 0.995
    ahead = fit.predictions()["mean"][-48:].mean("site")
    assert 12 <= ahead.groupby("time.hour").mean().idxmax() <= 18


def trial(seed):
    run = simulate(seed=seed)
    fit = build(run).fit(seed=1)
    return forecast_scores(fit, run) | {f"left_out_{k}": v for k, v in fit.headline().items()}


@pytest.mark.validation
def test_forecast_intervals_are_calibrated():
    table = pd.DataFrame(run_jobs(trial, range(30), Sampler(), "Networks", False))
    print("", table.agg(["mean", "sem"]).round(3).to_string(), sep="\n")
    for name in ("coverage", "grid_coverage"):
        assert abs(table[name].mean() - 0.95) < 0.01 + 3 * table[name].sem()


def test_outputs_hold_a_cf_grid_and_a_loaded_fit_repeats_them(fit, run, tmp_path, monkeypatch):
    monkeypatch.setattr(model_grids, "CHUNK", 5000)
    eb.write_outputs(fit, tmp_path)
    loaded = eb.load(tmp_path)
    xr.testing.assert_equal(loaded.predictions(), fit.predictions())
    with xr.open_dataset(tmp_path / "prediction.nc") as file:
        assert (file.attrs["Conventions"], file["mean"].attrs["units"]) == ("CF-1.8", "m s-1")
        assert file["time"][-1] == run.future.time.max()
        np.testing.assert_allclose(file["upper"], loaded.predict_grid()["upper"], rtol=1e-6)
        width = np.sqrt(file["upper"]) - np.sqrt(file["median"])
        assert width.where(file["far"]).mean() > width.where(file["far"] == 0).mean()
    assert json.loads((tmp_path / "results.json").read_text())["n_basis"] >= 1


def test_a_column_wrf_files_and_a_cf_grid_give_one_model_output(short, tmp_path):
    files = [tmp_path / "late.nc", tmp_path / "early.nc"]
    for file, part in zip(files, (slice(100, None), slice(100)), strict=True):
        short.grid.isel(Time=part).to_netcdf(file)
    speed = np.hypot(short.grid.U10, short.grid.V10).to_numpy()
    axes = {
        "time": short.field["time"],
        "latitude": short.grid.XLAT.values[0, :, 0],
        "longitude": short.grid.XLONG.values[0, 0] + 360,
    }
    regular = xr.DataArray(speed, axes, name="speed")
    rows = short.observations.merge(short.sites)
    at = {"time": rows.time, "latitude": rows.lat, "longitude": rows.lon + 360}
    rows["wrf"] = regular.sel(
        {k: xr.DataArray(v.to_numpy()) for k, v in at.items()}, method="nearest"
    )
    column = eb.Calibration(rows, model_output="wrf", **WIND)
    for grid in (eb.read_model_grid(files), regular.transpose("longitude", "time", "latitude")):
        seen = ~np.isnan(column.data.y)
        np.testing.assert_allclose(
            build(short, grid=grid).data.outputs[:, seen], column.data.outputs[:, seen], 1e-6
        )


def test_a_backtest_never_sees_its_sites(short, tmp_path):
    model = build(short, n_basis=1)
    backtest = model.backtest(folds=2, seed=1, progressbar=False)
    out = backtest.predictions.query("fold == 1").site.unique()
    spoilt = short.observations.assign(wind=lambda rows: rows.wind + 5 * rows.site.isin(out))
    again = build(short, observations=spoilt, n_basis=1).backtest(2, seed=1, progressbar=False)
    both = [
        one.predictions.query("fold == 1")[["mean", "upper", "linear_mean"]]
        for one in (backtest, again)
    ]
    pd.testing.assert_frame_equal(*both)
    eb.write_outputs(backtest, tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["rmse"] < results["baselines"]["raw_model"]["rmse"]


def test_prob_sets_every_interval(short):
    fit = build(short, n_basis=1).fit(seed=1)
    ratio = stats.norm.ppf(0.75) / stats.norm.ppf(0.975)
    for method in (
        fit.predictions,
        fit.predict_grid,
        partial(fit.predict, short.future, grid=short.grid),
    ):
        narrow, wide = (method(prob=prob) for prob in (0.5, 0.95))
        widths = [np.sqrt(part["upper"]) - np.sqrt(part["median"]) for part in (narrow, wide)]
        np.testing.assert_allclose(widths[0], ratio * widths[1])
        with pytest.raises(eb.InputError, match="prob"):
            method(prob=95)
    assert "50% interval" in fit.predict_grid(prob=0.5)["lower"].attrs["long_name"]
    assert (fit.cross_validation(prob=0.5).upper < fit.cross_validation().upper).all()
    assert fit.plot_series(prob=0.5).legends[0].texts[0].get_text() == "50% interval"
    narrow, wide = (
        fit.plot_bases(prob=p).axes[0].collections[0].get_paths()[0] for p in (0.5, 0.95)
    )
    assert not np.array_equal(narrow.vertices, wide.vertices)
    figure = Figure()
    assert fit.plot_map(ax=figure.subplots()) is figure


def test_a_constant_fixes_a_parameter_of_maximum_likelihood(short, tmp_path):
    assert build(short, n_basis=1).priors == {}
    fixed = {"field_range": 12, "residual_sill": 0.04}
    fit = build(short, n_basis=1, priors=fixed).fit(seed=1)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, eb.load(tmp_path)):
        assert result.model.priors == fixed and not result.model.notes
        rows = result.summary().loc[["field_range[const]", "field_range[V1]", "residual_sill"]]
        assert rows.estimate.tolist() == [12, 12, 0.04] and rows.se.isna().all()


def test_rows_to_predict_may_name_other_columns(short):
    rows = short.observations.assign(wrf=short.observations.wind.shift(fill_value=1.0))
    fit = build(short, observations=rows, grid=None, model_output="wrf", n_basis=0).fit(seed=1)
    renamed = rows[:20].rename(columns={"site": "id", "wrf": "forecast"})
    predicted = fit.predict(renamed, site="id", model_output="forecast")
    pd.testing.assert_frame_equal(predicted, fit.predict(rows[:20]))
    with pytest.raises(eb.InputError, match="name a column for each of wrf"):
        fit.predict(renamed, site="id", model_output=None)


def test_scores_and_back_transforms_match_their_formulas():
    found = predictor.summary(np.array([[1.0], [0.25]]), "log")
    np.testing.assert_allclose(
        [found["mean"], found["sd"]], np.exp(1.125) * np.array([[1], [np.expm1(0.25) ** 0.5]])
    )
    exact = (np.sqrt(2) - 1) / np.sqrt(np.pi)
    assert scoring._crps(np.array([[0.0], [1.0]]), np.zeros(1), np.positive) == pytest.approx(
        exact, 1e-3
    )


def test_cross_validation_finds_the_planted_functions():
    rng, days = np.random.default_rng(1), np.arange(300.0)
    planted = np.column_stack([np.sin(days / 20), np.cos(days / 7)])
    values = planted @ rng.normal(size=(2, 20)) + rng.normal(0, 0.5, (300, 20))
    values[rng.random(values.shape) < 0.4] = np.nan
    assert bases.choose(bases.cross_validate(days, values, 4), "bic") == 2
    found = np.column_stack(
        [np.ones(300), *(one(days)[0] for one in bases.curves(days, values, 2)[0])]
    )
    assert (np.linalg.lstsq(found, planted)[1] < 0.03 * 300 * planted.var(axis=0)).all()


def test_the_smoother_is_a_gaussian_process_with_the_daily_cycle():
    rng = np.random.default_rng(2)
    days = np.sort(rng.choice(240, 180, replace=False)) / 24
    values = np.sin(2 * np.pi * days) + np.sin(days) + rng.normal(0, 0.2, 180)
    curve, ahead = smoothing.smooth(days, values, np.ones(180)), 10 + np.arange(48) / 24
    mean, variance = curve(ahead)
    assert np.corrcoef(np.diff(mean), np.diff(np.sin(2 * np.pi * ahead)))[0, 1] > 0.95
    assert (np.diff(variance) > 0).all()
    assert np.std(curve(days)[0] - np.sin(2 * np.pi * days) - np.sin(days)) < 0.08


def test_moving_and_coincident_sites_are_kept_with_a_note(short):
    rows = short.observations.merge(short.sites)
    rows.loc[(rows.site == "W01") & (rows.time > "2016-01-04"), "lat"] += 0.01
    rows.loc[rows.site == "W02", ["lon", "lat"]] = short.sites.loc[2, ["lon", "lat"]].tolist()
    model = build(short, observations=rows, sites=None, field_nugget=False, n_basis=1)
    assert "move (W01)" in model.notes[0]
    assert "share a position with another (W02, W03)" in model.notes[1]
    assert len(set(scoring.assign_folds(model.data.sites, None, 1))) == 6
    assert model.fit().converged


def test_bad_input_names_its_cause(short):
    sites, rows = short.sites, short.observations
    for changes, message in [
        ({"sites": sites[1:]}, "no coordinates for the sites W01"),
        ({"sites": sites.assign(lat=sites.lat.mask(sites.site == "W03"))}, "site W03.*is missing"),
        (
            {"sites": sites.assign(lat=sites.lat + (sites.site == "W04"))},
            "W04 lie outside the grid",
        ),
        ({"observations": pd.concat([rows, rows[:1]])}, "given twice"),
        ({"observations": rows.assign(wind=rows.wind - 1)}, "are negative, which has no sqrt"),
        ({"observations": rows.assign(time=rows.time + pd.Timedelta(days=99))}, "runs from"),
        (
            {"field_covariates": ["hieght"], "sites": sites.assign(height=1)},
            "Did you mean 'height'",
        ),
        ({"field_covariates": ["height"], "sites": sites.assign(height=1)}, "collinear"),
        ({"field_covariates": {"trend": []}}, "no function 'trend'"),
        (
            {"trends": pd.DataFrame({"time": rows.time.unique()[:9], "V1": range(9)})},
            "do not reach",
        ),
        ({"priors": {"field_sill": eb.Prior("HalfNormal", sigma=1)}}, "can only fix"),
        ({"n_basis": 9}, "can shape only 5"),
    ]:
        with pytest.raises(eb.InputError, match=message):
            build(short, **changes)


def test_the_format_4_file_still_opens():
    fit = eb.load(ROOT / "tests/fixtures/calibration-format-4.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/calibration-format-4.csv")
    found = fit.tables()["predictions"][::10]
    np.testing.assert_allclose(found[["mean", "upper"]], expected[["mean", "upper"]], rtol=1e-6)
