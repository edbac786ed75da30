"""Levels on a network that is dense in its centre, and the checks that guard them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from envbayes.models.changepoint import add_shift
from envbayes.models.changepoint.prediction import plain_means
from envbayes.models.changepoint.sampler.outliers import Outliers
from helpers import FIXTURES

SHORT = {"seed": 1, "chains": 1, "tune": 40, "draws": 100, "cores": 1, "progressbar": False}
IDS = [f"S{n:02d}" for n in range(16)]
CENTRE, CUT, DATE = IDS[:5], -0.8, "2003-03-01"


@pytest.fixture(scope="module")
def city():
    """Simulated, and not by the model: one weather for all, and errors that fade with distance."""
    rng = np.random.default_rng(1)
    radius = np.append(np.full(5, 1.0), np.resize([6.0, 9.0], 11))
    angle = 2 * np.pi * np.append(np.arange(5) / 5, np.arange(11) / 11)
    stations = pd.DataFrame(
        {"station": IDS, "x": radius * np.cos(angle), "y": radius * np.sin(angle)}
    )
    days = pd.date_range("2000-12-01", "2004-11-30", name="time")
    weather = pd.Series(rng.normal(0, 0.7, len(days))).ewm(alpha=0.5).mean().to_numpy()
    values = weather[:, None] * rng.uniform(0.8, 1.2, 16) + rng.normal(3, 0.3, 16)
    values += rng.normal(0, 0.1, values.shape)
    values[rng.random(values.shape) < 0.01] = np.nan
    return xr.DataArray(values, {"time": days, "station": IDS}), stations


@pytest.fixture(scope="module")
def cut(city):
    readings, stations = city
    return eb.ChangePoint(add_shift(readings, CENTRE, DATE, CUT), stations)


def test_a_cut_at_the_centre_lowers_the_level_by_its_share_of_the_stations(city, cut):
    fit = cut.fit(**SHORT)
    levels, uncut = fit.levels(), eb.ChangePoint(*city).data.raw_levels()[0]
    expected = uncut + CUT * len(CENTRE) / len(IDS) * (levels.start >= DATE)
    np.testing.assert_allclose(levels["mean"], expected, atol=0.02)
    assert (fit.change_points()["shift"] < 0).all()
    assert fit.check()["plain_means"].passed and "station_weights" not in fit.check()


@pytest.mark.parametrize("options", [{"method": "em"}, {"priors": {"station_drift_sd": 0}}])
def test_a_model_that_weighs_stations_wrongly_says_so_first(cut, options, caplog):
    options = options | {"priors": options.get("priors", {}) | {"shared_sd": 0}}
    fit = cut.with_options(**options).fit(**SHORT)
    assert {"plain_means", "station_weights"} <= {check.name for check in fit.check().failures}
    first, second, *_ = fit.report().answer
    assert "disagree with plain means" in first and "negative weight" in second
    assert CENTRE[0] in second and "negative weight" in caplog.text


def test_gaps_and_outliers_move_the_plain_mean_and_not_the_level(city):
    readings, stations = city
    spoilt = readings.copy()
    highest = readings.mean("time").to_series().nlargest(6).index
    spoilt.loc["2001-09":"2002-08", highest] = np.nan
    spoilt.loc["2004-01-10", "S09"] = 999
    fit = eb.ChangePoint(spoilt, stations).fit(**SHORT)
    levels, truth = fit.levels(), eb.ChangePoint(*city).data.raw_levels()[0]
    assert (abs(levels.raw - truth) > 0.08).sum() == 5
    np.testing.assert_allclose(levels["mean"], truth, atol=0.03)
    assert fit.check()["plain_means"].passed


def test_a_shift_of_the_wrong_sign_or_size_fails_the_check(city):
    readings, stations = city
    data = eb.ChangePoint(add_shift(readings, CENTRE, DATE, CUT), stations, treatment=CENTRE).data
    none = Outliers(*np.empty((4, 0), int))
    difference = plain_means.plain_means(data, data.y, none)[-1]

    def check(shift):
        table = pd.DataFrame({"date": [DATE], "shift": [shift]})
        claims = plain_means.shift_claims(data, difference, table, np.zeros(16))
        return plain_means.plain_means_check(list(claims))

    assert check(CUT).passed
    assert not check(-CUT).passed and not check(0.9 * CUT).passed
    assert f"the shift from {DATE} at 0.8" in check(-CUT).detail


def test_a_fit_without_the_optional_terms_keeps_its_form():
    fit = eb.load(FIXTURES / "changepoint-format-4.nc")
    longer = fit.extend(10, cores=1, progressbar=False)
    assert fit.model.priors["station_drift_sd"] == 0 and "station_weights" in longer.check()
    assert "mean_level" in fit.model.with_options().graph.named_vars
