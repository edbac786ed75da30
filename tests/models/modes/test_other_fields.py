"""Modes of a curvilinear field, and of one season a year."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xeofs

import envbayes as eb
from gridded import field, months, projected
from helpers import SHARED, needs_shared

QUICK = {"method": "ml", "order": (1, 0), "n_modes": 2}


def test_a_curvilinear_fields_cells_count_by_their_true_areas(tmp_path):
    dataset, _, _ = projected(48, with_positions=True)
    areas = np.random.default_rng(0).uniform(1e8, 9e9, (8, 9))
    dataset["area"] = ("yc", "xc"), areas, {"units": "m2"}
    dataset["sst"].attrs["cell_measures"] = "area: area"
    fit = eb.Modes(dataset, anomalies=False, **QUICK).fit()
    weighted = ((dataset.sst - dataset.sst.mean("time")) * np.sqrt(areas)).values.reshape(48, -1)
    variances = np.linalg.svd(weighted, compute_uv=False) ** 2
    np.testing.assert_allclose(fit.spectrum().explained_variance, variances[:21] / variances.sum())
    assert fit.forecast_field(horizon=2)["mean"].shape == (2, 8, 9)
    # The grid straddles the date line, and its map is in one piece.
    assert np.ptp(fit.plot_map(1).axes[0].get_xlim()) < 60
    fit.plot_effects(), fit.plot_climatology()
    fit.write_more(tmp_path)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(eb.load(tmp_path / "fit.nc").patterns(), fit.patterns())
    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        assert maps["pattern"].lat.shape == (8, 9)


def test_one_season_a_year_has_its_trend_by_the_decade_and_its_forecast_by_the_year():
    winters = field(pd.date_range("1963-01", periods=50, freq="12MS"))
    index = pd.Series(np.random.default_rng(1).normal(size=640), months(640, "1962-01"), name="nao")
    signal = 5 * index[winters.time.values].to_numpy() + np.arange(50.0)
    fit = eb.Modes(winters + signal[:, None, None], index, **QUICK).fit()
    effects = fit.effects()["mean"].mean(["lat", "lon"])
    assert effects.sel(term="trend") == pytest.approx(10, abs=0.1)
    assert effects.sel(term="nao") == pytest.approx(5, abs=0.2)
    assert fit.forecast().time.unique().tolist() == [*pd.to_datetime(["2013", "2014", "2015"])]
    assert fit.climatology()["annual_mean"].notnull().all()
    assert fit.plot_climatology().axes[0].get_title() == "Mean"
    assert "a value every 12 months" in fit.model.notes[0]


def test_a_record_too_short_for_anomalies_is_fitted_raw_and_with_no_trend():
    short = field(months(24))
    model = eb.Modes(short, **QUICK)
    assert (model.resolved_options.anomalies, model.resolved_options.trend) == (False, False)
    assert "so the values are raw" in model.notes[1]
    assert "trend" in eb.Modes(short, anomalies=False, **QUICK).regressions.design
    assert "trend" in eb.Modes(field(months(36)), **QUICK).regressions.design


@needs_shared
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("file", "variable"),
    [("field-curvilinear/siconc.nc", None), ("field-one-season-a-year/sst_ndjfm_anom.nc", "sst")],
)
def test_real_fields_have_the_shares_of_xeofs(file, variable, tmp_path):
    values = eb.read_field(SHARED / "inputs" / file, variable)
    fit = eb.Modes(values, method="ml", n_modes=3).fit()
    areas = values["cell_area"] if "cell_area" in values.coords else np.cos(np.deg2rad(values.lat))
    labels = {dim: values[dim].to_numpy() for dim in values.dims[1:]}  # which xeofs needs
    plain = values.reset_coords(drop=True).astype(float).assign_coords(labels)
    eofs = xeofs.single.EOF(3, solver="full")
    eofs.fit(plain, "time", weights=xr.ones_like(plain[0].drop_vars("time")) * areas.variable**0.5)
    rotated = xeofs.single.EOFRotator(3, rtol=1e-13).fit(eofs)
    results = fit.results()
    np.testing.assert_allclose(results["explained_variance"], eofs.explained_variance_ratio())
    np.testing.assert_allclose(
        results["rotated_explained_variance"], rotated.explained_variance_ratio(), atol=1e-4
    )
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        eb.load(tmp_path).project(values).value, fit.series().value, atol=1e-5
    )
