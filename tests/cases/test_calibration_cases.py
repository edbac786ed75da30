"""The MESA, UWME and New York cases, through the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from helpers import SHARED, fit_case, needs_shared

pytestmark = needs_shared


def backtest(case, folder):
    arguments = ["backtest", str(SHARED / f"cases/{case}.toml"), "-q", "-o", str(folder)]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    results = json.loads((folder / "results.json").read_text())
    assert results["converged"]
    assert results["rmse"] < results["baselines"]["linear"]["rmse"]
    assert results["rmse"] <= results["baselines"]["idw"]["rmse"]
    return results


def test_mesa_has_the_r_packages_estimates(tmp_path):
    results = fit_case("calibration-mesa", tmp_path)
    assert results["log_likelihood"] == pytest.approx(1542.581, abs=0.001)
    ours = pd.DataFrame(results["estimates"]).T
    # R gives logs, each field's range beside its sill, and the second nugget as a contrast.
    ours.loc[ours.index[9:], "estimate"] = np.log(ours.estimate[9:])
    ours.iloc[-1, 0] -= ours.iloc[-2, 0]
    ours = ours.iloc[[*range(9), 9, 12, 10, 13, 11, 14, 15, 16, 17, 18]]
    theirs = pd.read_csv(SHARED / "data/mesa/estimates.csv")
    # R stopped a little short of the maximum.
    assert (abs(ours.estimate.to_numpy() - theirs.par) < 0.05 * theirs.sd).all()
    np.testing.assert_allclose(ours.se[:-1], theirs.sd[:-1], rtol=0.01)


def test_the_bayesian_mesa_fit_converges(tmp_path):
    results = fit_case("calibration-mesa", tmp_path, "options.method=bayes")
    assert results["estimates"]["residual_sill"]["mean"] == pytest.approx(np.exp(-3.2126), rel=0.06)


def test_mesa_sites_are_left_out_singly(tmp_path):
    assert backtest("calibration-mesa", tmp_path)["n_folds"] == 25


def test_uwme_beats_the_raw_forecast_with_honest_intervals(tmp_path):
    results = backtest("calibration-uwme", tmp_path)
    assert results["baselines"]["raw_model"]["rmse"] == pytest.approx(3.355, abs=0.0005)
    assert results["rmse"] < 3.355
    assert 0.92 <= results["coverage_95"] <= 0.98


def test_ozone_with_weather_covariates_beats_inverse_distance(tmp_path):
    results = backtest("calibration-ny-ozone", tmp_path)
    assert "raw_model" not in results["baselines"]
    assert 0.92 <= results["coverage_95"] <= 0.98


def test_inverse_distance_has_its_known_score_with_each_ozone_site_left_out():
    spec = eb.read_spec(SHARED / "cases/calibration-ny-ozone.toml", ["options.method=ml"])
    rmse = spec.model.backtest(28, seed=1, progressbar=False).summary().rmse
    # The case's figure is that of a flat map, 6.472. Great circles give 6.475.
    assert rmse["idw"] == pytest.approx(6.47, abs=0.01)
    assert rmse["calibration"] <= rmse["idw"]
