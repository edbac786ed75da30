"""The German PM10 network: as it is, and with the paper's shifts and faults added."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint import add_shift
from helpers import SHARED, fit_case, needs_shared

pytestmark = needs_shared
DATES = ["2003-01-01", "2007-01-01"]
SHORT = {"seed": 1, "chains": 2, "tune": 60, "draws": 250, "sweeps": 1, "progressbar": False}


@pytest.fixture(scope="module")
def model():
    return eb.read_spec(SHARED / "cases/changepoint-pm10.toml").model


def on(model, readings, **options):
    return eb.ChangePoint(readings, model.data["stations"], **model.options.model_dump() | options)


def test_the_case_converges_and_finds_no_change(tmp_path):
    results = fit_case("changepoint-pm10", tmp_path)
    assert 0 < results["spatial_dependence"]["sd"] < results["spatial_dependence"]["mean"] < 1
    assert len(results["autoregression"]) == 1
    assert results["change_points"] == []


@pytest.mark.parametrize("variance", [0.5, 1.6])
def test_two_added_shifts_are_found_and_no_others(model, variance):
    readings, sd = model.data.readings, model.data.sd
    for seed, date in enumerate(DATES):
        noise = sd, np.sqrt(variance * sd)
        readings = add_shift(
            readings, model.options.treatment, date, *noise, transform="log1p", seed=seed
        )
    found = on(model, readings).fit(**SHORT).change_points()
    print(f"\nShifts of {sd:.2f} with {variance} of it as variance\n{found.round(2).to_string()}")
    assert len(found) == 2
    assert (abs(pd.to_datetime(found.date) - pd.to_datetime(DATES)).dt.days <= 92).all()
    assert (abs(found["shift"] - sd) < found.upper - found.lower).all()


@pytest.mark.parametrize("trials", [1, 10])
def test_hubers_loss_moves_less_under_the_papers_outliers(model, trials):
    readings = model.data.readings.sel(time=slice("2002", None))
    southern = model.data.stations["lat"] < model.data.stations["lat"].quantile(0.3)

    def estimates(day):
        faulty = southern & readings["time"].isin(readings["time"][day : day + 9 * (day >= 0)])
        spoilt = readings.where(~faulty, (1 + readings) ** 1.6 - 1)
        fits = (
            on(model, spoilt, variant="published", loss=loss).fit()
            for loss in ("huber", "least_squares")
        )
        return [fit.summary().estimate.filter(regex="^(?!level)").dropna() for fit in fits]

    days = np.random.default_rng(1).integers(0, len(readings) - 9, trials)
    clean, *others = run_jobs(estimates, [-1, *days], Sampler(), "Trials", False)
    moves = np.linalg.norm(np.subtract(others, np.array(clean)), axis=-1)
    print(f"\nHuber and least squares move by {moves.mean(axis=0)}, with sds {moves.std(axis=0)}")
    assert moves[:, 0].mean() < moves[:, 1].mean()
