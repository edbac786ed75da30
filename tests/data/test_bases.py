import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import procrustes

from envbayes.data.bases.embedding import embed, squared_distances, superimpose
from envbayes.data.bases.eof import fit_eofs, project
from envbayes.data.bases.nmf import nndsvd, offset_nmf
from envbayes.data.grids.anomalies import monthly_anomalies, to_monthly
from envbayes.data.time.months import parse_period


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def field(rng):
    times = pd.date_range("2000-01", periods=60, freq="MS")
    coords = {"time": times, "lat": [0.0, 30, 60], "lon": [0.0, 10]}
    return xr.DataArray(rng.normal(size=(60, 3, 2)), coords)


def test_anomalies_use_only_the_base_period(field):
    normal = field.sel(time=slice("2001", "2003")).groupby("time.month").mean()
    found = monthly_anomalies(field, parse_period([2001, 2003]))
    np.testing.assert_allclose(found, field.groupby("time.month") - normal, atol=1e-12)


def test_days_are_averaged_and_absent_months_are_missing(field):
    daily = field.assign_coords(time=pd.date_range("2000-01", periods=91)[np.r_[0:31, 62:91]])
    expected = [field[:31].mean("time"), field[0] * np.nan, field[31:].mean("time")]
    np.testing.assert_allclose(to_monthly(daily), expected)


@pytest.mark.parametrize("area_weights", [False, True])
def test_eofs_match_the_svd(field, area_weights):
    field[:, 0, 0] = np.nan
    weighted = field * np.sqrt(np.cos(np.deg2rad(field.lat))) if area_weights else field
    matrix = (weighted - weighted.mean("time")).values.reshape(60, -1)[:, 1:]
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    eofs = fit_eofs(field, 3, area_weights=area_weights)
    np.testing.assert_allclose(abs(project(field, eofs)), abs(left * values)[:, :3], atol=1e-10)
    np.testing.assert_allclose(eofs.explained_variance, (values**2 / (values**2).sum())[:3])


def test_a_long_record_needs_no_matrix_of_times_by_times(field):
    """That of these 120,000 months would take 115 GB."""
    repeated = xr.DataArray(
        np.tile(field, (2000, 1, 1)), field[0].drop_vars("time").coords, field.dims
    )
    short, long = fit_eofs(field, 3), fit_eofs(repeated, 3)
    np.testing.assert_allclose(long.pattern, short.pattern, atol=1e-9)
    np.testing.assert_allclose(long.explained_variance, short.explained_variance)


def test_distances_at_every_lag_count(rng):
    series = 1000 + rng.normal(size=(80, 4)).cumsum(axis=0)
    paths, lags = embed(series, np.array([30, 50, 79]), 20), np.array([3, 7, 20])
    np.testing.assert_array_equal(paths[1, :2], series[[50, 49]])
    shape, position = (
        squared_distances(paths, paths, lags, d) for d in ("procrustes", "euclidean")
    )
    for n, a, b in np.ndindex(3, 3, 3):
        one, other = paths[a, : lags[n]], paths[b, : lags[n]]
        assert shape[n, a, b] == pytest.approx(procrustes(one, other)[2], abs=1e-10)
        assert position[n, a, b] == pytest.approx(((one - other) ** 2).sum())


def test_superimpose_undoes_a_rotation_and_scaling(rng):
    path, rotation = rng.normal(size=(10, 3)), np.linalg.qr(rng.normal(size=(3, 3)))[0]
    np.testing.assert_allclose(superimpose(path, 5 + 3 * path @ rotation), path)


def test_nndsvd_is_exact_for_separate_blocks():
    matrix = np.kron(np.diag([3.0, 1.0]), np.outer([1, 2, 3], [2, 1]))
    basis, coefficients = nndsvd(matrix, 2)
    np.testing.assert_allclose(basis @ coefficients.T, matrix, atol=1e-12)


def test_nmf_recovers_the_intensity_behind_missing_counts(rng):
    truth = 5 + rng.gamma(1, 10, (150, 3)) @ rng.gamma(1, 2, (3, 30))
    counts = rng.poisson(truth).astype(float)
    counts[0] = 0
    hidden = rng.random(counts.shape) < 0.2
    basis, offset, coefficients = offset_nmf(np.where(hidden, np.nan, counts), 3)
    fitted = offset[:, None] + basis @ coefficients.T
    np.testing.assert_allclose(basis.mean(axis=0), 1)
    assert offset.min() > 0
    assert fitted[0].max() < 0.5
    # Read as zeros, the gaps would pull the fit down by a fifth.
    assert fitted[1:][hidden[1:]].sum() == pytest.approx(truth[1:][hidden[1:]].sum(), rel=0.02)
    assert np.corrcoef(fitted[1:][hidden[1:]], truth[1:][hidden[1:]])[0, 1] > 0.97


def test_nmf_stays_sane_in_gaps_with_nearly_a_vector_for_each_year(rng):
    counts = rng.poisson(rng.gamma(3, 10, (300, 1)) * rng.gamma(4, 0.25, (300, 12))).astype(float)
    hidden = rng.random(counts.shape) < 0.05
    basis, offset, coefficients = offset_nmf(np.where(hidden, np.nan, counts), 10)
    assert (offset[:, None] + basis @ coefficients.T)[hidden].max() < counts.max()
