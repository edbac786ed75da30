"""Effects and trends of known size, planted in real rain and sea temperatures."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from helpers import SHARED, needs_shared
from planted_fields import BRIEF, bump, red, size

pytestmark = needs_shared
FILES = {"rain": "trmm/trmm_ne_brazil_025deg.nc", "sst": "sst/cac_ssta_2deg_1970_2003.nc"}


def trial(field, seed):
    """Each peaks at half of the field's typical sd: for one sd of the index, or in a decade."""
    rng, n_times = np.random.default_rng(seed), len(field)
    sd = float(field.groupby("time.month").std().mean())
    effect, trend = (
        rng.choice([-0.5, 0.5]) * sd * bump(*rng.uniform(0.2, 0.8, 2), field.shape[1:])
        for _ in range(2)
    )
    index = pd.Series(red(rng, 0.9, n_times), field.time.values, name="index")
    added = np.multiply.outer(index.values, effect) + np.multiply.outer(
        np.arange(n_times) / 120, trend
    )
    before, after = (
        eb.Modes(values, index, n_modes=3).fit(seed=seed, **BRIEF).effects()
        for values in (field, field + added)
    )
    found, change = after.sel(term="index"), (after - before).sel(term="trend")
    inside = (found["lower"] < effect) & (effect < found["upper"])
    return {
        "index": size(found["mean"].values, effect),
        "index through modes": size(found["through_modes"].values, effect),
        "covered": inside.values[found["sd"].values > 0].mean(),
        "trend": size(change["mean"].values, trend),
        "trend through modes": size(change["through_modes"].values, trend),
    }


@pytest.mark.validation
@pytest.mark.parametrize("name", FILES)
def test_planted_effects_keep_their_sign_and_size(name):
    field = eb.read_field(SHARED / "data" / FILES[name])
    table = pd.DataFrame([trial(field, seed) for seed in range(8)])
    print(f"\n{name}\n{table.agg(['mean', 'min', 'max']).round(2).to_string()}")
    assert (table[["index", "trend"]] > 0.5).all(axis=None)
    np.testing.assert_allclose(table[["index", "trend"]].mean(), 1, atol=0.15)
    assert table.covered.mean() > 0.9


@pytest.mark.validation
def test_a_step_of_one_sd_in_real_rain_fails_a_check():
    """One of half an sd, in the middle of the record, is too like a trend to be told from it."""
    rain = eb.read_field(SHARED / "data" / FILES["rain"])
    sd, passed = float(rain.groupby("time.month").std().mean()), {}
    for step in (0, 0.5, 1):
        stepped = rain + step * sd * (rain.time.dt.year >= 2010)
        fit = eb.Modes(stepped, n_modes=3).fit(seed=1, **BRIEF)
        passed[step] = fit.check()["steps"].passed
        trend = float(fit.effects("trend")["mean"].mean())
        print(f"\n{step * sd:.0f} mm: {trend:.0f} mm a decade. {fit.check()['steps'].detail}")
    assert passed[0] and not passed[1]
