"""Data that the model did not generate. The answer keeps its size, or a named check fails."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.models.colocation import simulate
from helpers import needs_shared
from layered_air import campaign, displaced, scaled, with_cloud
from real_lidar_pairs import caliop_against_its_neighbours, earlinet_with_known_errors

pytestmark = pytest.mark.validation
RUN = campaign(1)
FAULTS = {"proportional_bias", "alignment", "outliers", "agreement", "stated_uncertainty"}


def fitted(pairs, seed=1, draws=400, **options):
    model = eb.Colocation(pairs, n_bootstrap=500, **options)
    return model.fit(seed=seed, chains=1, tune=120, draws=draws, progressbar=False)


def by_zone(table):
    return table.query("zone != 'all'")


def failed(fit):
    return {check.name for check in fit.model_checks() if not check.passed} & FAULTS


def coverage(table, truth):
    return ((table.lower < truth.ravel()) & (truth.ravel() < table.upper)).mean()


def summarised(rows):
    found = pd.DataFrame(rows).astype(float).agg(["mean", "sem"]).T
    print(found.round(3))
    return found["mean"], found["sem"]


def test_coverage_on_simulated_campaigns():
    rows = []
    for seed in range(20):
        run = simulate((12, 16, 20), (25, 45, 105), n_levels=100, seed=seed)
        fit, truth = fitted(run.pairs, seed), run.truth.mismatch_variance.values.ravel()
        table, best = by_zone(fit.mismatch()), fit.best().query("zone == 'all'")
        rows.append(
            {
                "coverage": coverage(table, truth),
                "ratio": (table["mean"] / truth).mean(),
                "model": (best.model_best == run.truth.best_smoothing.values).mean(),
                "rmse": (best.smoothing == run.truth.best_smoothing.values).mean(),
                "scale": fit.draws("satellite_scale").mean(),
                "alarm": bool(failed(fit)),
            }
        )
    mean, sem = summarised(rows)
    assert mean["coverage"] > 0.95 - 2 * sem["coverage"]
    assert mean["ratio"] == pytest.approx(1, abs=0.1)
    assert mean["model"] >= 0.95 and mean["alarm"] <= 0.1


def test_coverage_where_layers_come_and_go():
    rows = []
    for seed in range(40):
        run = campaign(seed)
        fit = fitted(run.pairs, seed)
        table = by_zone(fit.mismatch())
        ratio = (table.model_rmse / run.rmse.ravel()).groupby(table.zone, observed=True).mean()
        best = fit.best().query("zone == 'all'")
        rows.append(
            {
                "coverage": coverage(table, run.mismatch),
                "ratio": (table["mean"] / run.mismatch.ravel()).mean(),
                **ratio,
                "model": (best.model_best == [25, 45]).mean(),
                "rmse": (best.smoothing == [25, 45]).mean(),
                "exponent": fit.draws("signal_exponent").mean(),
                "alarm": bool(failed(fit)),
            }
        )
    mean, sem = summarised(rows)
    assert mean["coverage"] > 0.95 - 3 * sem["coverage"]
    np.testing.assert_allclose(mean[list(ratio.index)], 1, atol=0.1)
    assert mean["model"] >= 0.9 and mean["alarm"] <= 0.1


def with_gaps(pairs):
    is_hidden = (pairs.profile % 3 == 0) & (pairs.altitude > 4000)
    is_too_low = pairs.altitude < pairs.profile % 5 * 100
    return pairs[~is_hidden & ~is_too_low].sample(frac=0.95, random_state=1)


@pytest.mark.parametrize(
    ("pairs", "scales"),
    [
        (scaled(RUN.pairs, satellite_uncertainty=3), (1 / 3, 1)),
        (scaled(RUN.pairs, satellite_uncertainty=1 / 3), (3, 1)),
        (scaled(RUN.pairs, ground_uncertainty=5), (1, 1 / 5)),
        (with_gaps(RUN.pairs), (1, 1)),
    ],
)
def test_wrong_uncertainties_and_gaps_leave_the_mismatch(pairs, scales):
    fit = fitted(pairs)
    table, truth = by_zone(fit.mismatch()), RUN.sampled_mismatch.ravel()
    found = [fit.draws(name).mean() for name in ("satellite_scale", "ground_scale")]
    print(np.round(found, 2), ratio := (table["mean"] / truth).median())
    np.testing.assert_allclose(found, scales, 0.2)
    assert coverage(table, truth) > 0.9 and 0.75 < ratio < 1.33 and not failed(fit)


@pytest.mark.parametrize(
    "options",
    [
        {"n_profiles": (3, 30)},
        {"layer_probability": 0.1},
        {"layer_probability": 0},
        {"noise": 0.5},  # the signal of clear air is then nearly all noise
        {"noise": 0.003},
    ],
    ids=str,
)
def test_other_campaigns(options):
    run = campaign(2, **options)
    fit = fitted(run.pairs, draws=200)
    table = by_zone(fit.mismatch())
    ratio = table.model_rmse / run.sampled_rmse.ravel()
    print(
        ratio.agg(["min", "median", "max"]).round(2).tolist(), fit.draws("satellite_scale").mean()
    )
    assert coverage(table, run.sampled_mismatch) > 0.9 and not failed(fit)
    assert ratio.median() == pytest.approx(1, abs=0.15)
    assert fit.draws("satellite_scale").mean() == pytest.approx(1, abs=0.1)


def test_a_signal_that_is_only_the_difference_inflates_nothing():
    """The ground sees nothing, so the signal is half of the satellite's mismatch and noise."""
    run = simulate((20, 20), 25, lengths=(5, 25, 75), n_levels=60, bias=0, seed=1)
    fit = fitted(run.pairs.assign(satellite=run.pairs.satellite - run.pairs.ground, ground=0.0))
    table, truth = by_zone(fit.mismatch()), run.truth.mismatch_variance.values.ravel()
    print(ratio := (table["mean"] / truth).mean(), scale := fit.draws("satellite_scale").mean())
    assert coverage(table, truth) > 0.85 and ratio == pytest.approx(1, abs=0.2)
    assert scale == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize(
    "pairs",
    [displaced(RUN.pairs, lambda profile: profile % 3 - 1), with_cloud(RUN.pairs, 3)],
    ids=["layers displaced at random", "thin cloud"],
)
def test_what_only_one_instrument_sees_counts_as_mismatch(pairs):
    fit = fitted(pairs, draws=200)
    ratio = by_zone(fit.mismatch()).model_rmse / by_zone(fit.rmse()).rmse
    print(ratio.agg(["min", "median", "max"]).round(2).tolist())
    assert ratio.median() == pytest.approx(1, abs=0.15) and ratio.between(0.5, 2).all()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda pairs: scaled(pairs, satellite=1.1), "proportional_bias"),
        (lambda pairs: scaled(pairs, satellite=0.8), "proportional_bias"),
        (lambda pairs: displaced(pairs, lambda _: 1), "alignment"),
        (lambda pairs: with_cloud(pairs, 20), "outliers"),
    ],
)
def test_what_the_model_cannot_describe_fails_a_check(change, name):
    for seed in range(10):
        model = eb.Colocation(change(campaign(seed).pairs), method="rmse", n_bootstrap=100)
        assert name in failed(model.fit(seed=1))


def test_unstated_noise_fails_a_check_and_leaves_the_rmse():
    fit = fitted(scaled(RUN.pairs, satellite_uncertainty=0, ground_uncertainty=0))
    assert failed(fit) == {"stated_uncertainty"}
    ratio = by_zone(fit.mismatch()).model_rmse / RUN.sampled_rmse.ravel()
    assert ratio.median() == pytest.approx(1, abs=0.15)


@needs_shared
def test_real_earlinet_profiles_with_a_known_bias_and_mismatch():
    rows = []
    for seed in range(6):
        pairs = earlinet_with_known_errors(seed, bias=1e-7)
        fit = fitted(pairs, seed)
        zone = np.searchsorted([2500, 5500], pairs.altitude, "right")
        truth = ((0.2 * pairs.ground) ** 2).groupby(zone).mean().to_numpy()
        table = by_zone(fit.mismatch())
        rows.append(
            {
                "coverage": coverage(table, truth),
                "ratio": (table["mean"] / truth).mean(),
                "bias": fit.bias()["mean"].mean() / 1e-7,
                "scale": fit.draws("satellite_scale").mean(),
            }
        )
        assert failed(fit) == {"stated_uncertainty"}  # the ground is taken as exact
    mean, _ = summarised(rows)
    assert mean["coverage"] > 0.85
    np.testing.assert_allclose(mean[["ratio", "bias", "scale"]], 1, atol=0.25)
    assert "proportional_bias" in failed(fitted(earlinet_with_known_errors(1, ratio=1.3)))


@needs_shared
def test_real_caliop_profiles_against_their_neighbours():
    """Neighbours repeat one retrieval, so they differ by far less than they state."""
    fit = fitted(caliop_against_its_neighbours().query("smoothing == 45"))
    modelled, plain = by_zone(fit.mismatch()).model_rmse, by_zone(fit.rmse()).rmse
    print((modelled / plain).round(2).tolist(), fit.draws("satellite_scale").mean(), failed(fit))
    assert not fit.check()["budget"].passed and fit.draws("satellite_scale").mean() < 0.5
    assert (modelled / plain)[:2].between(0.5, 2).all()
    assert plain.iloc[2] == 0 and modelled.iloc[2] < 1e-4 * plain.max()  # clear air
