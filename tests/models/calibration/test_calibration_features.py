"""Covariates, baselines, means over periods, flags, dated grids and the checks, on daily data."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from models.calibration.networks import EFFECT, SLOPE, network

import envbayes as eb
from envbayes.data.grids.model_grids import ModelGrid
from envbayes.models.calibration.data import clock, limits
from envbayes.models.calibration.prediction import checks
from helpers import ROOT

STATIONS, PLACES = network("persistent residuals", n_days=59)
FEW = STATIONS[STATIONS.site < "S08"]


def build(rows=STATIONS, **changes):
    usual = {"model_output": "cmaq", "covariates": "wind", "method": "ml", "n_basis": 0}
    return eb.Calibration(rows, **usual | changes)


@pytest.fixture(scope="module")
def fit():
    return build().fit(seed=1)


def test_the_slopes_and_the_timescale_are_found(fit):
    estimates = fit.summary().estimate
    assert estimates["output_coefficients[cmaq]"] == pytest.approx(SLOPE, abs=0.05)
    assert estimates["covariate_coefficients[wind]"] == pytest.approx(EFFECT, abs=0.05)
    assert estimates["residual_timescale"] == pytest.approx(-1 / np.log(0.85), rel=0.25)
    assert fit.check()


def test_covariates_are_neither_transformed_nor_a_raw_model(tmp_path):
    model = build(FEW, model_output=None, covariates=["cmaq", "wind"], transform="sqrt")
    np.testing.assert_array_equal(model.data.outputs[1].ravel(), FEW.wind)
    fit = model.fit(seed=1)
    assert fit.results()["cross_validation"]["baselines"].keys() == {"linear", "idw"}
    assert "raw_model" not in fit.predictions()
    fit.save(tmp_path / "fit.nc")
    renamed = PLACES[:9].rename(columns={"wind": "u"})
    predicted = eb.load(tmp_path).predict(renamed, covariates=["cmaq", "u"])
    pd.testing.assert_frame_equal(predicted, fit.predict(PLACES[:9]))
    with pytest.raises(eb.InputError, match="'cmaq' is named twice"):
        build(covariates="cmaq")


def test_inverse_distance_weights_the_other_folds_readings():
    rows = FEW.drop(FEW.index[::7])
    predictions = build(rows).backtest(2, seed=1, cores=1, progressbar=False).predictions
    rows = rows.merge(predictions)
    pairs = rows.merge(rows, on="time", suffixes=("", "_2")).query("fold != fold_2")
    weights = 1 / ((pairs.x - pairs.x_2) ** 2 + (pairs.y - pairs.y_2) ** 2)
    sums = pairs.assign(weights=weights, total=weights * pairs.value_2).groupby(["time", "site"])
    np.testing.assert_allclose(rows.idw, sums.total.sum() / sums.weights.sum())


def test_a_mean_at_a_new_place_has_an_interval_that_allows_for_persistence(fit):
    months, days = fit.period_means("month", PLACES), fit.predict(PLACES)
    by_month = days.groupby(["site", days.time.dt.month])
    assert months.n_times.tolist() == [31, 28] * 40
    assert (abs(months["mean"] - by_month["mean"].mean().values) < 0.15 * months.sd).all()
    # Independent days would give 0.18.
    assert 0.6 < (months.sd / by_month.sd.mean().values).mean() < 0.85
    truth = PLACES.groupby(["site", PLACES.time.dt.month]).value.mean().to_numpy()
    assert ((months.lower < truth) & (truth < months.upper)).mean() > 0.87


def test_a_stations_mean_is_uncertain_only_in_its_gaps(tmp_path):
    gap = (FEW.site == "S00") & (FEW.time > "2021-02-14")
    fit = build(FEW.assign(value=FEW.value.mask(gap)), means="month", transform="log").fit(seed=1)
    eb.write_outputs(fit, tmp_path)
    means = pd.read_csv(tmp_path / "means.csv", parse_dates=["period"])
    np.testing.assert_allclose(means.upper, eb.load(tmp_path).period_means().upper)
    whole = means.drop(1)
    np.testing.assert_allclose(whole[["lower", "upper"]], whole[["observed"] * 2])
    assert (means.n_readings[1], means.n_times[1]) == (14, 28) and means.sd[1] > 0.1
    results = json.loads((tmp_path / "results.json").read_text())
    assert (results["means"]["period"], results["means"]["n_means"]) == ("month", 16)
    assert fit.check()["mean_coverage"].passed


def test_a_backtest_scores_the_means_of_its_own_predictions():
    backtest = build(FEW, means="all").backtest(2, seed=1, cores=1, progressbar=False)
    means = backtest.tables()["means"].set_index("site").sort_index()
    expected = backtest.predictions.groupby("site")[["observed", "idw", "mean"]].mean()
    np.testing.assert_allclose(means[["observed", "idw"]], expected[["observed", "idw"]])
    assert (abs(means["mean"] - expected["mean"]) < 0.15 * means.sd).all()
    rmse = ((means.idw - means.observed) ** 2).mean() ** 0.5
    assert backtest.results()["means"]["baselines"]["idw"]["rmse"] == pytest.approx(rmse)


def test_periods_follow_the_readings_own_clock():
    """Hour 24 closes its day, and local midnight is not UTC's."""
    step = pd.factorize(FEW.time)[0]
    hourly = FEW.assign(time=pd.Timestamp("2021-01-31") + pd.to_timedelta(step // 24, "D"))
    table = build(hourly.assign(hour=step % 24 + 1), utc_offset=-5).data.table
    for period, expected in [("day", [24, 24, 11]), ("week", [24, 35]), ("year", [59])]:
        counts = np.unique(clock.period_starts(table, period), return_counts=True)[1]
        assert counts.tolist() == expected


def test_when_residuals_persist_by_default(monkeypatch):
    weekly = FEW[FEW.time.dt.dayofweek == 0]
    assert build(FEW).data.persistent and build(weekly, means="all").data.persistent
    assert not build(weekly).data.persistent
    assert not build(FEW, variant="published").data.persistent
    with pytest.raises(eb.InputError, match="Set persistence = true"):
        build(FEW, persistence=False, means="day")
    with pytest.raises(eb.InputError, match="Fit again with persistence"):
        build(weekly).fit(seed=1).period_means("month")
    monkeypatch.setitem(limits.CHEAP_FLOPS, False, 0)
    sparse = build(STATIONS.sample(frac=0.3, random_state=1))
    assert not sparse.data.persistent and "independent in time" in sparse.notes[-1]


@pytest.mark.parametrize("name", ["calibration-format-4", "calibration-published-format-4"])
def test_an_earlier_fit_keeps_independent_residuals(name, tmp_path):
    eb.load(ROOT / f"tests/fixtures/{name}.nc").save(tmp_path / "fit.nc")
    model = eb.load(tmp_path).model
    assert not model.readings.persistent and "residual_timescale" not in model.priors
    assert not model.with_priors().data.persistent
    assert model.with_options(persistence=True).data.persistent


def test_validity_flags_are_obeyed():
    bad = np.arange(len(FEW)) % 10 == 0
    rows = FEW.assign(value=FEW.value.mask(bad, -999))
    for model in (
        build(rows.assign(validity=np.where(bad, "N", "V"))),
        build(rows.assign(code=np.where(bad, 7, 0)), flag="code", flag_keep=0),
    ):
        np.testing.assert_array_equal(np.isnan(model.data.y).ravel(), bad)
        assert f"{bad.sum()} readings whose flag" in model.notes[0]
    with pytest.raises(eb.InputError, match="set `flag` to the column"):
        build(FEW, flag_keep=0)


@pytest.mark.parametrize(
    ("step", "late", "utc_offset"), [("D", "12h", 0), ("D", "0h", 1), ("MS", "14D", -5)]
)
def test_a_grid_of_days_or_months_is_matched_by_date(step, late, utc_offset):
    times, axis = pd.date_range("2021-01-01", periods=61, freq=step), np.arange(0, 101.0, 25)
    fields = np.random.default_rng(1).normal(size=(2, 61, 5, 5))
    grid = xr.Dataset(
        {"wind": (("time", "y", "x"), fields[1]), "cmaq": (("time", "y", "x"), fields[0])},
        {"time": times + pd.Timedelta(late), "y": axis, "x": axis},
    )
    rows = FEW.drop(columns=["cmaq", "wind"]).assign(time=times[pd.factorize(FEW.time)[0]])
    rows = rows.assign(x=rows.x.mask(rows.site == "S00", 0), y=rows.y.mask(rows.site == "S00", 0))
    gridded = ModelGrid([grid], ["wind", "cmaq"])
    model = build(rows, model_output=None, grid=gridded, utc_offset=utc_offset)
    np.testing.assert_array_equal(model.data.table["output"][..., 0], fields[..., 0, 0])
    assert "is matched to the readings" in model.notes[0]

    fit = model.fit(seed=1)
    corner = rows[rows.site == "S00"].assign(site="new")
    on_grid = fit.predict_grid(gridded)["mean"][:59, 0, 0]
    np.testing.assert_allclose(on_grid, fit.predict(corner, grid=gridded)["mean"])


def test_each_check_names_its_fault(fit):
    data, rows = fit.model.data, fit.cross_validation()

    def failures(rows=rows, data=data, means=None):
        found = checks.held_out_checks(data, rows, means)
        return {check.name: check.detail for check in found if not check.passed}

    offset = rows.assign(z_score=rows.z_score + 6 * (rows.site == "S03"))
    assert "is S03:" in failures(offset)["stations"]
    spikes = rows.assign(z_score=rows.z_score + 20 * (rows.index % 300 == 0))
    assert failures(spikes).keys() == {"outliers"}
    growing = rows.assign(z_score=rows.z_score * np.exp((rows["mean"] - rows["mean"].mean()) / 8))
    assert "high prediction" in failures(growing)["constant_variance"]
    assert failures(rows.assign(idw=rows.observed + 1)).keys() == {"skill"}
    late = build(STATIONS.assign(cmaq=STATIONS.groupby("site").cmaq.shift(2))).data
    assert "48 hours later" in failures(data=late)["timing"]
    narrow = rows.assign(upper=rows["mean"])
    assert failures(means=narrow).keys() == {"mean_coverage"}
