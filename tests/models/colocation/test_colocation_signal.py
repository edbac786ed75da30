"""A mismatch that grows with the signal, and the checks for what the model cannot describe."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.models.colocation.graph import mismatch_variance
from envbayes.models.colocation.results import checks
from layered_air import campaign, displaced, scaled, with_cloud

RUN = campaign(1)


def failures(pairs):
    found = eb.Colocation(pairs, method="rmse", n_bootstrap=100).fit(seed=1).model_checks()
    return {check.name: check.detail for check in found if not check.passed}


@pytest.mark.slow
def test_layers_over_clear_air_with_a_wrong_ground_uncertainty():
    model = eb.Colocation(scaled(RUN.pairs, ground_uncertainty=5))
    fit = model.fit(seed=1, chains=1, tune=120, draws=200, progressbar=False)
    results, table = fit.results(), fit.mismatch().query("zone != 'all'")
    assert results["signal_exponent"]["mean"] == pytest.approx(1, abs=0.1)
    assert results["ground_scale"]["mean"] == pytest.approx(0.2, abs=0.05)
    ratios = (table.model_rmse / RUN.sampled_rmse.ravel()).groupby(table.zone, observed=True)
    np.testing.assert_allclose(ratios.mean(), 1, atol=0.2)
    assert results["model_best"] == {"S1": 25, "S2": 45}

    # The sampler works out the mismatch with NumPy, and the graph must give the same.
    draw = {variable: fit.draws(variable.name)[0] for variable in model.graph.free_RVs}
    on_graph = model.graph["mismatch_variance"].eval(
        draw, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    np.testing.assert_allclose(on_graph, fit.draws("mismatch_variance")[0])


def test_the_mismatch_is_the_mean_over_a_cells_profiles_with_its_standard_error():
    data = eb.Colocation(RUN.pairs, zones=[]).data
    signal = RUN.pairs.assign(signal=(RUN.pairs.satellite + RUN.pairs.ground) / 2)
    power = (signal.groupby(["profile", "altitude"]).signal.mean() ** 2).groupby("profile").mean()
    first = (power / power.mean())[:16]
    params = {"mismatch_level": 0, "signal_exponent": 1, "effect": 0 * data.effects.sd_index}
    for error in (0, 2):
        params["sampling_error"] = np.multiply.outer([error, 0], np.ones((2, 1)))
        found = mismatch_variance(np, data.bands, data.effects, params)[0] / data.bands.unit**2
        np.testing.assert_allclose(found, first.mean() * np.exp(error * first.sem() / first.mean()))


def test_air_that_both_instruments_read_as_zero_has_no_mismatch():
    pairs = RUN.pairs.copy()
    pairs.loc[pairs.profile < 4, ["satellite", "ground"]] = 0.0
    model = eb.Colocation(pairs, zones=[])
    bands, effects = model.data.bands, model.data.effects
    assert "In 4 zones of profiles" in model.notes[0] and not bands.count[bands.overpass < 4].any()
    params = {"mismatch_level": 0, "effect": 0 * effects.sd_index}
    params["sampling_error"] = np.zeros((2, 2, 1))
    found = mismatch_variance(np, bands, effects, params)[:, 0, 0] / bands.unit**2
    np.testing.assert_allclose(found, [12 / 16, 1])


def test_each_fault_fails_its_own_check_which_measures_it():
    pairs = RUN.pairs
    assert not failures(pairs)
    assert not failures(pairs.assign(satellite=pairs.satellite + 0.2 * (pairs.altitude < 2500)))

    (detail,) = failures(scaled(pairs, satellite=1.3)).values()
    assert float(detail.split(" at all stations")[0][-4:]) == pytest.approx(1.3, abs=0.05)
    assert "-336 m at S1" in failures(displaced(pairs, lambda _: 2))["alignment"]

    cloudy = eb.Colocation(with_cloud(pairs, 20), method="rmse").data.pairs
    check = checks.outliers(cloudy)
    assert not check.passed and all(name in check.advice for name in ("S1, 0", "S1, 12", "S2, 24"))


def test_an_instrument_that_states_no_uncertainty_fails_a_check():
    def check(pairs):
        return checks.stated_uncertainty(eb.Colocation(pairs, method="rmse").data.pairs)

    assert check(RUN.pairs).passed
    silent = check(scaled(RUN.pairs, ground_uncertainty=RUN.pairs.station == "S1"))
    assert not silent.passed and silent.detail == "The ground states no uncertainty at S2."


def test_wide_intervals_do_not_excuse_an_rmse_that_is_far_off():
    resampled = pd.DataFrame({"rmse": [1.0, 1.0], "lower": 0.5, "upper": 1.5})
    modelled = pd.DataFrame({"model_rmse_lower": [0.5, 0.5], "model_rmse_upper": 10})
    assert checks.agreement(resampled, modelled.assign(model_rmse=1.5)).passed
    assert not checks.agreement(resampled, modelled.assign(model_rmse=3)).passed
