"""New fields, projected onto fitted patterns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xeofs

import envbayes as eb
from envbayes.models.modes import simulate
from envbayes.models.modes.data import inputs
from gridded import field, months, projected
from helpers import FIXTURES

QUICK = {"method": "ml", "order": (1, 0), "n_modes": 3}


@pytest.fixture(scope="module")
def rain():
    """It straddles the Greenwich meridian, so the convention for longitudes matters."""
    values = simulate(n_years=12, seed=1).field
    return values.assign_coords(lon=values.lon - 30, lat=3 * values.lat)


@pytest.fixture(scope="module")
def fit(rain):
    return eb.Modes(rain[:120], **QUICK).fit()


def by_mode(table, column="value"):
    return table.pivot(index="time", columns="mode", values=column).to_numpy()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("standardize", [True, False])
def test_later_years_get_the_scores_of_xeofs(rain, standardize):
    options = {"standardize": standardize, "base_period": [1990, 1994]}
    fit = eb.Modes(rain[:120], **QUICK, **options).fit()
    anomalies = (rain.groupby("time.month") - rain[:60].groupby("time.month").mean()).drop_vars(
        "month"
    )
    eofs = xeofs.single.EOF(3, standardize=standardize, use_coslat=True, solver="full")
    theirs = xeofs.single.EOFRotator(3, rtol=1e-13).fit(eofs.fit(anomalies[:120], "time"))
    expected = theirs.transform(anomalies[120:]) / theirs.scores().std("time", ddof=1)
    found = by_mode(fit.project(rain[120:]))
    np.testing.assert_allclose(found, expected.transpose("time", "mode"), atol=1e-3)


@pytest.mark.parametrize("name", ["modes-format-4", "modes-published-format-4"])
def test_an_old_fit_gets_its_own_series_back_and_keeps_its_maps(name):
    saved = eb.load(FIXTURES / f"{name}.nc")
    found = saved.project(saved.model.data.field)
    np.testing.assert_allclose(found.value, saved.series().value, atol=1e-5)
    effects = saved.effects()
    np.testing.assert_array_equal(effects["mean"], effects["through_modes"])


def test_the_layout_and_the_other_times_change_nothing(fit, rain):
    expected = by_mode(fit.project(rain[120:]))
    turned = rain[120:].assign_coords(lon=rain.lon % 360).sortby("lon")[:, ::-1]
    turned = turned.transpose("lon", "time", "lat").assign_attrs(units="mm month-1")
    np.testing.assert_allclose(by_mode(fit.project(turned)), expected)
    for times in ([5], [0, 1, 7, 20]):
        np.testing.assert_allclose(by_mode(fit.project(rain[120:][times])), expected[times])


def test_gaps_do_not_shrink_a_score_and_too_many_leave_none(fit, rain, caplog):
    whole, gappy = by_mode(fit.project(rain[120:])), rain[120:].copy()
    gappy.values[np.random.default_rng(0).random(gappy.shape) < 0.5] = np.nan
    gappy[0], gappy[1, :11, :13] = np.nan, np.nan  # a whole month, and the first mode's region
    table = fit.project(gappy)
    found, coverage = by_mode(table), by_mode(table, "coverage")
    assert np.isnan(found[0]).all() and np.isnan(found[1]).tolist() == [True, False, False]
    assert "2000-01 to 2000-02" in caplog.text
    assert np.polyfit(whole[2:].ravel(), found[2:].ravel(), 1)[0] == pytest.approx(1, abs=0.04)
    assert coverage[2:].mean() == pytest.approx(0.5, abs=0.03)


def test_another_grid_or_other_units_are_refused(fit, rain, caplog):
    for new, message in [
        (rain[:, 1:], "another grid: 17 by 24 cells"),
        (rain.assign_coords(lon=rain.lon + 0.5), "another grid.*-9.5 to 13.5"),
        (rain.assign_attrs(units="mm/day"), "is in mm/day, and the fit in mm/month"),
        ((rain / 30).drop_attrs(), "0.033 times the size"),
    ]:
        with pytest.raises(eb.InputError, match=message):
            fit.project(new)
    with pytest.raises(eb.InputError, match="new_field: is on another grid"):
        eb.Modes(rain, new_field=rain[:, 1:])
    with pytest.raises(eb.InputError, match="single series"):
        eb.Modes(rain[:, 0, 0].to_series(), new_field=rain)
    with pytest.raises(eb.InputError, match="no `new_field`"):
        fit.projection()
    fit.project((rain / 30).assign_attrs(rain.attrs))
    assert "Check their units" in caplog.text


def test_a_curvilinear_grid_may_be_flipped_and_in_other_longitudes():
    dataset, _, _ = projected(48, with_positions=True)
    fit = eb.Modes(dataset, anomalies=False, **QUICK).fit()
    flipped = dataset.isel(yc=slice(None, None, -1))
    flipped = flipped.assign_coords(nav_x=flipped.nav_x.copy(data=flipped.nav_x.values % 360))
    np.testing.assert_allclose(fit.project(flipped).value, fit.series().value, atol=1e-5)


def test_a_seasons_months_are_averaged_only_for_a_fit_of_that_season():
    monthly = field(months(240))
    winters = monthly[monthly.time.dt.month.isin([12, 1, 2])]
    fit = eb.Modes(winters, **QUICK).fit()
    found = fit.project(winters.sel(time=slice("2000-12", "2001-02")))
    np.testing.assert_allclose(by_mode(found), by_mode(fit.series())[:1], atol=1e-5)
    with pytest.raises(eb.InputError, match="the fit only in Jan"):
        fit.project(monthly)
    assert len(by_mode(eb.Modes(monthly, **QUICK).fit().project(winters))) == 60


def test_a_spec_projects_and_a_fit_saved_without_its_fields_does_too(
    fit, rain, tmp_path, monkeypatch
):
    monkeypatch.setattr(inputs, "SMALL", 1000)
    rain[:120].to_netcdf(tmp_path / "old.nc")
    rain[120:].drop_isel(time=4).to_netcdf(tmp_path / "new.nc")
    (tmp_path / "spec.toml").write_text(
        'model = "modes"\n[data.field]\nfile = "old.nc"\n[data.new_field]\nfile = "new.nc"\n'
        '[options]\nmethod = "ml"\norder = [1, 0]\nn_modes = 3\n'
    )
    eb.read_spec(tmp_path / "spec.toml").model.fit().save(tmp_path / "fit.nc")
    loaded, expected = eb.load(tmp_path), fit.project(rain[120:].drop_isel(time=4))
    assert isinstance(loaded.model.data.field, xr.Dataset)
    pd.testing.assert_frame_equal(loaded.tables()["projection"], expected)
    pd.testing.assert_frame_equal(loaded.project(rain[120:].drop_isel(time=4)), expected)
    drawn = loaded.plot_projection().axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, by_mode(expected)[:, 0])
