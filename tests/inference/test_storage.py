import arviz as az
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from helpers import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.model("analog")]


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def assert_same_fit(loaded, fit):
    assert loaded.results() == fit.results()
    assert (loaded.model.priors, loaded.model.options) == (fit.model.priors, fit.model.options)
    for name, data in fit.model.data.items():
        xr.testing.assert_identical(loaded.model.data[name], data)
    for year in (None, 2021):
        pd.testing.assert_frame_equal(loaded.forecast(year), fit.forecast(year), check_exact=True)


def test_a_loaded_fit_predicts_as_the_original_did(fit, saved):
    loaded = eb.load(saved)
    assert_same_fit(loaded, fit)
    xr.testing.assert_equal(
        *(f.posterior_predictive(5).posterior_predictive for f in (loaded, fit))
    )
    loaded.save(saved)
    assert_same_fit(eb.load(saved), fit)


def test_swapped_and_constant_priors_survive(fit, quick, tmp_path):
    other = fit.model.with_priors(
        n_lags=12,
        n_analogs=eb.Prior("Categorical", p=[0, 0.5, 0, 0.5]),
        bandwidth=eb.Prior("Gamma", alpha=2, beta=eb.Prior("Exponential", lam=0.1)),
        process_variance=2.5,
    ).fit(**quick)
    other.save(tmp_path / "fit.nc")
    assert_same_fit(eb.load(tmp_path), other)


def test_arviz_opens_it_alone(fit, saved):
    xr.testing.assert_equal(az.from_netcdf(saved).posterior.dataset, fit.idata.posterior.dataset)


@pytest.mark.parametrize(
    "name", ["analog-format-1", "analog-format-2", "poisson-var-format-2", "poisson-var-format-11"]
)
def test_files_of_every_format_still_open(name):
    """They were written once, from simulated data, and are never made again."""
    fit = eb.load(ROOT / f"tests/fixtures/{name}.nc")
    expected = pd.read_csv(ROOT / f"tests/fixtures/{name}.csv")
    np.testing.assert_allclose(fit.forecast()["mean"], expected["mean"])
    np.testing.assert_array_equal(fit.forecast()["observed"], expected["observed"])
    assert eb.Prior("Gamma", alpha=2, beta=10) in fit.model.given_priors.values()
    assert fit.report().answer


def test_newer_and_foreign_files_are_refused(saved, example, tmp_path):
    with netCDF4.Dataset(saved, "a") as file:
        file.envbayes_format = 99
    with pytest.raises(eb.InputError, match=r"format 99.*Upgrade envbayes"):
        eb.load(saved)
    example.forcing.to_netcdf(tmp_path / "sst.nc")
    with pytest.raises(eb.InputError, match="is not an envbayes fit"):
        eb.load(tmp_path / "sst.nc")
    saved.write_bytes(saved.read_bytes()[:5000])
    with pytest.raises(eb.InputError, match="cannot be read"):
        eb.load(saved)


def test_an_interrupted_save_keeps_the_earlier_file(fit, saved, monkeypatch):
    def interrupted(tree, path, **_):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
