"""On fields that the model did not generate, an effect keeps its size or a check fails."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.stattools import adfuller

import envbayes as eb
from envbayes.models.modes.prediction.surrogates import dickey_fuller, unit_root_test
from gridded import field, months
from planted_fields import BRIEF, planted, red, size, slow_and_fast

QUICK = {"method": "ml", "order": (1, 0)}
FAILING = {
    "red noise": "separated",
    "step": "steps",
    "wrong month": "outliers",
    "late region": "gaps",
}
WITHSTOOD = [
    "as assumed",
    "outside the modes",
    "equal modes",
    "travelling wave",
    "skewed rain",
    "collinear indices",
    "wandering index",
    "scattered gaps",
    "four years",
]


def quick_fit(kind, **options):
    values, indices, effect = planted(kind, 0)
    return eb.Modes(values, indices, **QUICK, **options).fit(), effect


def test_an_effect_outside_the_modes_keeps_its_size():
    fit, effect = quick_fit("outside the modes", n_modes=2)
    found = fit.effects("driver").isel(term=0)
    assert size(found["mean"].values, effect) == pytest.approx(1, abs=0.15)
    assert size(found["through_modes"].values, effect) < 0.2
    assert 0.88 < ((found["lower"] < effect) & (effect < found["upper"])).mean() < 0.99
    assert all(fit.check()[name].passed for name in FAILING.values())


def test_with_white_errors_a_cells_effect_is_its_own_least_squares_despite_gaps():
    values, indices, _ = planted("late region", 0)
    options = {"method": "ml", "order": (0, 0), "anomalies": False, "harmonics": 0}
    fit = eb.Modes(values, indices, standardize=True, **options).fit()
    design = fit.model.regressions.design
    for cell, first in ((2, 60), (8, 0)):
        expected, *_ = np.linalg.lstsq(design[first:], values[first:, cell, cell])
        np.testing.assert_allclose(fit.effects()["mean"][:, cell, cell], expected[1:], atol=1e-5)


@pytest.mark.parametrize(("kind", "name"), FAILING.items())
def test_a_check_names_what_no_model_could_mend(kind, name):
    fit, _ = quick_fit(kind)
    assert not fit.check()[name].passed


def test_a_step_is_dated_and_an_event_takes_it_out_of_the_trend():
    values = np.random.default_rng(0).normal(size=240) + 2 * (np.arange(240) >= 150)
    model = eb.Modes(pd.Series(values, months(240), name="flow"), **QUICK)
    assert "mode 1 at 2012-07" in model.fit().check()["steps"].detail
    mended = model.with_options(events={"gauge": "2012-07/2019-12"}).fit()
    trend = mended.coefficients().set_index("term").loc["trend"]
    assert mended.check()["steps"].passed and trend.lower < 0 < trend.upper


def test_the_dickey_fuller_statistic_is_that_of_statsmodels():
    errors = slow_and_fast(np.random.default_rng(0), 240, 3).T
    for row, statistic in zip(errors, dickey_fuller(errors), strict=True):
        n_lags = adfuller(row, 12, "n", result_object=False)[2]
        expected = adfuller(row[12 - n_lags :], n_lags, "n", autolag=None, result_object=False)[0]
        assert statistic == pytest.approx(expected)


def share_passed(n_times, terms, rho=1, n_series=4000):
    """Of AR(1) series, or of random walks, the share that `stationary` passes."""
    rng = np.random.default_rng([n_times, 1])
    times = (
        months(12 * n_times, "1850-01")[::12] if terms == "yearly" else months(n_times, "1850-01")
    )
    indices = pd.DataFrame(red(rng, 0.95, n_times, 3), times, ["a", "b", "c"])
    arguments = {
        "constant": {"trend": False},
        "trend": {"trend": True},
        "indices": {"indices": indices, "trend": True},
        "harmonics": {"indices": indices, "anomalies": False, "harmonics": 3},
        "yearly": {},
    }
    model = eb.Modes(field(times), **QUICK, **arguments[terms])
    shape = (n_times, n_series)
    series = pd.DataFrame(rng.normal(size=shape).cumsum(0) if rho == 1 else red(rng, rho, *shape))
    if model.resolved_options.anomalies:
        series -= series.groupby(times.month).transform("mean")
    regressions = replace(model.regressions, series=series.to_numpy().T)
    return (unit_root_test(regressions, np.random.default_rng(0))[1] < 0.05).mean()


def test_one_random_walk_in_twenty_passes_as_stationary():
    assert share_passed(120, "indices") == pytest.approx(0.05, abs=0.015)
    assert share_passed(120, "indices", rho=0.5) > 0.85


@pytest.mark.validation
def test_the_unit_root_test_has_its_size_at_any_length_and_with_any_terms():
    lengths = (24, 36, 60, 120, 240, 600)
    kinds = ("constant", "trend", "indices", "harmonics", "yearly")
    sizes = pd.DataFrame({kind: {n: share_passed(n, kind) for n in lengths} for kind in kinds})
    power = pd.DataFrame(
        {
            rho: {n: share_passed(n, "indices", rho) for n in lengths}
            for rho in (0, 0.5, 0.8, 0.9, 0.95)
        }
    )
    print("", sizes.round(3), power.round(2), sep="\n")
    # The series and the test's own walks each add a standard error of 0.0034.
    assert (abs(sizes - 0.05) < 0.017).all(axis=None)
    assert (power.loc[240:, :0.8] > 0.95).all(axis=None)


def trial(kind, seed):
    values, indices, effect = planted(kind, seed)
    fit = eb.Modes(values, indices).fit(seed=seed, **BRIEF)
    maps = fit.effects()
    found, idle = maps.sel(term="driver"), maps.drop_sel(term="driver")
    inside = (found["lower"] < effect) & (effect < found["upper"])
    table = fit.coefficients().query("term in ['other', 'trend']")
    return {
        "size": size(found["mean"].values, effect),
        "through modes": size(found["through_modes"].values, effect),
        "covered": inside.values[effect > effect.max() / 2].mean(),
        "idle cells": float((idle["lower"] * idle["upper"] < 0).mean()),
        "idle coefficients": (table.lower * table.upper < 0).mean(),
        **{check.name: 1 - check.passed for check in fit.model_checks()},
    }


@pytest.mark.validation
@pytest.mark.parametrize("kind", [*WITHSTOOD, *FAILING])
def test_the_effect_keeps_its_size_or_a_check_fails(kind):
    n_fields = 20 if kind in ("as assumed", "collinear indices", "four years") else 10
    table = pd.DataFrame([trial(kind, seed) for seed in range(n_fields)])
    mean = table.mean()
    print(f"\n{kind}: {mean.round(2).to_dict()}, size ± {table['size'].sem():.2f}")
    assert abs(mean["size"] - 1) < 0.05 + 3 * table["size"].sem()
    if kind in FAILING:
        assert mean[FAILING[kind]] >= 0.8
    else:
        assert mean["covered"] > 0.8 and mean["idle cells"] > 0.9
    if kind == "as assumed":
        assert mean[["stationary", *FAILING.values()]].max() <= 0.1


@pytest.mark.validation
def test_slow_swings_need_flat_priors_for_a_trends_interval():
    flat = eb.Prior("Uniform", lower=-1, upper=1)
    routes = {
        "default": {},
        "flat": {"order": (1, 1), "priors": {"ar_partial": flat, "ma_partial": flat}},
    }
    covered = dict.fromkeys(routes, 0.0)
    for seed in range(50):
        series = pd.Series(slow_and_fast(np.random.default_rng(seed), 240), months(240), name="y")
        for name, options in routes.items():
            trend = eb.Modes(series, **options).fit(seed=seed, **BRIEF).coefficients().iloc[-1]
            covered[name] += (trend.lower < 0 < trend.upper) / 50
    print(f"\n{covered}")
    assert covered["flat"] > 0.88 and covered["default"] > 0.75
