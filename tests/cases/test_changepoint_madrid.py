"""Madrid's NO2: a network that is dense in its centre, and a low-emission zone with one station."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from helpers import SHARED, fit_case, needs_shared

pytestmark = needs_shared
UNCUT = f"data.observations.file='{SHARED}/data/madrid/no2_daily.csv.gz'"


def failures(results):
    return [check["name"] for check in results["checks"] if not check["passed"]]


def test_madrid_central_lowered_no2_at_its_station(tmp_path):
    results = fit_case("changepoint-madrid-central", tmp_path)
    print(f"\n{results['effect']}")
    assert results["effect"]["lower"] < -0.195 < results["effect"]["upper"] < 0
    assert results["effect"]["raw"] == pytest.approx(-0.195, abs=0.005)
    assert not failures(results)


def test_nothing_is_found_before_madrid_central(tmp_path):
    earlier = 'options.intervention=["2017-01-01", "2018-10-31"]'
    effect = fit_case("changepoint-madrid-central", tmp_path, earlier)["effect"]
    print(f"\n{effect}")
    assert effect["lower"] < 0 < effect["upper"]


def test_a_cut_at_the_central_stations_lowers_the_networks_level(tmp_path):
    results = fit_case("changepoint-madrid-cut", tmp_path / "cut")
    assert not failures(results)
    assert all(change["shift"] < 0 for change in results["change_points"])
    assert not failures(fit_case("changepoint-madrid-cut", tmp_path / "uncut", UNCUT))

    cut, uncut = (pd.read_csv(tmp_path / name / "levels.csv") for name in ("cut", "uncut"))
    moved, is_later = cut["mean"] - uncut["mean"], cut.start >= "2017-03-01"
    gap = abs(uncut["mean"] - uncut.raw).max()
    print(f"\nMoved by {moved[is_later].agg(['min', 'max']).tolist()}; {gap:.3f} from plain means")
    np.testing.assert_allclose(moved, 9 / 24 * np.log(0.6) * is_later, atol=0.03)
    assert ((uncut.lower < uncut.raw) & (uncut.raw < uncut.upper)).all()
    assert gap < 0.05


def test_the_published_variant_warns_of_its_weights_on_this_network():
    model = eb.read_spec(SHARED / "cases/changepoint-madrid-cut.toml").model
    fit = model.with_options(variant="published").fit()
    print(f"\n{fit.change_points()}\n{fit.check()}")
    assert {"plain_means", "station_weights"} <= {check.name for check in fit.check().failures}
    assert "plain means" in fit.report().answer[0]
