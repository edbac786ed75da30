import numpy as np
import pytest
import xarray as xr

from envbayes.inference.diagnostics.scores import Prediction, crps
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.inference.forecast.baselines import HINDCAST_BASELINES
from envbayes.inference.forecast.split import ForecastOptions, Split
from helpers import assert_mean, assert_uniform


def test_crps_is_its_definition():
    draws = np.random.default_rng(0).poisson(5, 60)
    spread = np.abs(draws[:, None] - draws).sum() / (60 * 59)
    assert crps(draws, 7) == pytest.approx(np.abs(draws - 7).mean() - spread / 2)


def test_scores_skip_what_was_not_observed():
    draws = np.tile(np.arange(1, 201), (4, 1))
    scores = Prediction(np.array([4.0, 198, 9, 100]), draws).scores(np.array([5, 196, np.nan, 100]))
    assert scores["mspe"] == pytest.approx(5 / 3)
    assert scores["coverage_95"] == pytest.approx(2 / 3)


def test_dispersion_has_its_stated_variance_and_is_recovered():
    rng = np.random.default_rng(1)
    truth = Dispersion(2.0, 0.1)
    assert_mean((truth.draw(np.full(20_000, 30.0), rng) - 30) ** 2, 30 + 60 + 90)
    mean = rng.lognormal(2.5, 1, 40_000)
    assert Dispersion.learn(truth.draw(mean, rng), mean) == pytest.approx(truth, rel=0.1)


def test_the_pit_of_a_calibrated_forecast_is_uniform():
    rng = np.random.default_rng(0)
    prediction = Prediction(np.ones(5000), rng.poisson(1, (5000, 50)))
    assert_uniform(prediction.pit(rng.poisson(1, 5000), rng)[:, None])


def test_baselines():
    counts = xr.DataArray(
        [[2, 4, np.nan, 99, 12], [np.nan, np.nan, np.nan, 99, 7], [1, 1, 1, 99, 1]],
        {"site": ["a", "b", "c"], "time": [2000, 2002, 2003, 2004, 2005]},
    )
    split = Split(counts, ForecastOptions(target=2004, hindcast=True))
    found = {name: one.mean(split, 2004)[:2].tolist() for name, one in HINDCAST_BASELINES.items()}
    assert found == {
        "site_mean": [3, 7],
        "last_count": [4, 7],
        "weighted_mean": [pytest.approx((2 * 0.75**4 + 4 * 0.75**2) / (0.75**4 + 0.75**2)), 7],
        "other_years_mean": [6, 7],
    }
    assert HINDCAST_BASELINES["site_mean"].mean(split, 2000) is None
