"""Effects, shifts and faults planted in real networks, and their means at sites left out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.data.tables.transforms import BACK, FORWARD
from envbayes.models.calibration.prediction import scoring
from helpers import SHARED, needs_shared

pytestmark = needs_shared
NAMES = ("site", "time", "value", "lon", "lat")
OPTIONS = {
    "ozone": {"covariates": ["cMAXTMP", "WDSP", "RH"], "transform": "sqrt"},
    "mesa": {"model_output": "lax.conc.1500", "persistence": True},
    "uwme": {"model_output": "GFS"},
}
networks = pytest.mark.parametrize("network", OPTIONS)


@cache
def real(network):
    """The rows under one set of names. UWME is cut to the 120 stations that miss least."""
    folder = SHARED / "data"
    if network == "mesa":
        sites = pd.read_csv(folder / "mesa/sites.csv")[["ID", "x", "y"]]
        rows = pd.read_csv(folder / "mesa/observations.csv").merge(sites)
        columns = ("ID", "date", "log_nox")
    elif network == "ozone":
        rows = pd.read_csv(folder / "ny_ozone/ozone.csv")
        columns = ("s.index", "date", "o8hrmax", "Longitude", "Latitude")
    else:
        rows = pd.read_csv(folder / "uwme/srft_temperature.csv.gz")
        rows["date"] = pd.to_datetime(rows.date, format="%Y%m%d%H")
        counts = rows.groupby(["station", "longitude", "latitude"]).size()
        rows = rows[rows.station.isin(counts.nlargest(120).reset_index().station)]
        columns = ("station", "date", "observation", "longitude", "latitude")
    rows = rows.rename(columns=dict(zip(columns, NAMES, strict=False)))
    return rows.astype({"site": str, "time": "datetime64[s]"}).reset_index(drop=True)


def fit(network, rows, **changes):
    return eb.Calibration(rows, method="ml", **OPTIONS[network] | changes).fit(seed=1)


@cache
def untouched(network):
    return fit(network, real(network))


def on_model_scale(network):
    return FORWARD[OPTIONS[network].get("transform", "none")](real(network).value)


def plus(network, change):
    """The rows, with a change on the model's scale."""
    back = BACK[OPTIONS[network].get("transform", "none")]
    return real(network).assign(value=back(on_model_scale(network) + change))


def failed(result):
    return {name for name, check in result.check().items() if not check.passed}


@networks
def test_the_checks_are_quiet_on_the_real_readings(network):
    print("", untouched(network).check(), sep="\n")
    assert not failed(untouched(network))


@pytest.mark.parametrize(
    ("network", "period"), [("ozone", "week"), ("mesa", "year"), ("uwme", "week")]
)
def test_means_at_sites_left_out_are_covered(network, period):
    scores = scoring.mean_scores(untouched(network).cross_validation(period=period))
    assert 0.9 <= scores.coverage_95["calibration"] <= 0.99


@networks
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_planted_covariate_has_its_effect(network, sign):
    """The covariate is an episode of five times in a row, which hits each site at its own time."""
    rows, rng = real(network), np.random.default_rng(1 + sign)
    steps, sites = (pd.factorize(rows[name], sort=True)[0] for name in ("time", "site"))
    episode = ((steps + rng.integers(20, size=sites.max() + 1)[sites]) % 20 < 5) * 1.0
    effect = sign * 0.3 * on_model_scale(network).std()
    covariates = [*OPTIONS[network].get("covariates", []), "episode"]
    planted = plus(network, effect * episode).assign(episode=episode)
    summary = fit(network, planted, covariates=covariates).summary()
    found = summary.loc["covariate_coefficients[episode]"]
    print(f"\n{network}: planted {effect:.3f}, found {found.estimate:.3f} ({found.se:.3f})")
    assert found.estimate == pytest.approx(effect, rel=0.2)
    assert abs(found.estimate - effect) < 3 * found.se


@networks
def test_a_regional_shift_reaches_the_sites_left_out(network):
    """In the record's second half, readings rise in the east and fall in the west."""
    rows = real(network)
    east = rows["x" if network == "mesa" else "lon"]
    is_late = rows.time > rows.time.median()
    shift = 0.3 * on_model_scale(network).std() * is_late * (east - east.mean()) / east.std()
    planted = plus(network, shift)
    before, after = (
        result.cross_validation().set_index(["site", "time"])
        for result in (untouched(network), fit(network, planted))
    )
    change = after[["observed", "mean", "idw"]] - before[["observed", "mean", "idw"]]
    share, idw_share = np.polyfit(change.observed, change[["mean", "idw"]], 1)[0]
    print(f"\n{network}: {share:.2f} of the shift is predicted, and {idw_share:.2f} by IDW")
    # Any interpolator misses some of it at the network's edges, where it is largest.
    assert max(idw_share, 2 / 3) < share < 1.1
    assert after.observed.between(after.lower, after.upper).mean() > 0.9


@networks
def test_a_station_that_reads_high_is_named(network):
    rows = real(network)
    faulty = rows.dropna(subset="value").site.mode()[0]
    planted = plus(network, 3 * on_model_scale(network).std() * (rows.site == faulty))
    check = fit(network, planted).check()["stations"]
    assert not check.passed and f"is {faulty}:" in check.detail


def test_a_forecast_that_is_dated_by_its_start_is_found():
    rows = real("uwme")
    early = rows[["site", "GFS"]].assign(time=rows.time - pd.Timedelta(hours=48))
    check = fit("uwme", rows.drop(columns="GFS").merge(early)).check()["timing"]
    assert not check.passed and "48 hours earlier" in check.detail
