"""On networks that the model did not generate, its answer holds or a named check fails."""

import pandas as pd
import pytest
from models.calibration.networks import EFFECT, SLOPE, network
from scipy import stats

import envbayes as eb

pytestmark = pytest.mark.validation
N_NETWORKS = 4


def trial(kind, seed):
    stations, places = network(kind, seed)
    model = eb.Calibration(stations, model_output="cmaq", covariates="wind", method="ml")
    fit = model.fit(seed=1)
    days = fit.predict(places).merge(places)
    months = fit.period_means("month", places)
    truth = places.groupby(["site", places.time.dt.month]).value.mean().to_numpy()
    return {
        "slope": fit.summary().estimate["output_coefficients[cmaq]"],
        "effect": fit.summary().estimate["covariate_coefficients[wind]"],
        "bias": (days["mean"] - days.value).mean(),
        "rmse": ((days["mean"] - days.value) ** 2).mean() ** 0.5,
        "coverage": days.value.between(days.lower, days.upper).mean(),
        "monthly_coverage": ((months.lower <= truth) & (truth <= months.upper)).mean(),
        "failed": {name for name, check in fit.check().items() if not check.passed},
    }


def study(kind):
    # A short record's estimates scatter three times as much, and are quick to make.
    seeds = range(4 * N_NETWORKS if kind == "short record" else N_NETWORKS)
    table = pd.DataFrame([trial(kind, seed) for seed in seeds])
    print(f"\n{kind}:", table.mean(numeric_only=True).round(3).to_dict(), table.failed.tolist())
    return table


def assert_holds(table, slope=SLOPE):
    means = table.mean(numeric_only=True)
    assert means.slope == pytest.approx(slope, abs=0.08)
    assert means.effect == pytest.approx(EFFECT, abs=0.08)
    assert abs(means.bias) < 0.25 * means.rmse
    assert 0.9 <= means.coverage <= 0.99
    assert means.monthly_coverage >= 0.87


@pytest.mark.parametrize(
    "kind",
    [
        "plain",
        "clustered stations",
        "persistent residuals",
        "persistent weather, white noise",
        "drifting stations",
        "long gaps",
        "short record",
        "useless output",
    ],
)
def test_the_answer_holds_and_the_checks_are_quiet(kind):
    table = study(kind)
    assert_holds(table, 0 if kind == "useless output" else SLOPE)
    assert not set().union(*table.failed)


@pytest.mark.parametrize(
    "kind", ["heavy tails", "a front", "slightly biased station", "stuck station"]
)
def test_the_answer_holds_whether_or_not_a_check_notices(kind):
    assert_holds(study(kind))


@pytest.mark.parametrize(
    ("kind", "check"),
    [
        ("biased station", "stations"),
        ("station in other units", "stations"),
        ("spikes", "outliers"),
        ("variance grows with the level", "constant_variance"),
        ("rough east", "constant_variance"),
        ("mistimed output", "timing"),
    ],
)
def test_a_check_names_what_the_model_cannot_take(kind, check):
    assert all(check in failed for failed in study(kind).failed)


@pytest.mark.parametrize("kind", ["plain", "persistent residuals"])
def test_the_slopes_intervals_cover_when_no_basis_is_estimated(kind):
    truth, inside = [SLOPE, EFFECT], []
    for seed in range(40):
        stations, _ = network(kind, seed)
        columns = {"model_output": "cmaq", "covariates": "wind"}
        rows = eb.Calibration(stations, method="ml", n_basis=0, **columns).fit(seed=1).summary()[:2]
        inside += [*(rows.lower < truth) & (truth < rows.upper)]
    print(f"\n{kind}: {sum(inside)} of {len(inside)} intervals cover")
    assert sum(inside) >= stats.binom.ppf(0.005, len(inside), 0.95)
