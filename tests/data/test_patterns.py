"""Nonlinear bases of a forcing, and the spatial basis of counts."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from sklearn.manifold import spectral_embedding
from sklearn.neighbors import kneighbors_graph

from envbayes.data.bases.manifolds import manifold_scores
from envbayes.data.bases.spatial import spatial_basis


@pytest.fixture(scope="module")
def arc():
    """Points along a curve, in order."""
    angle = np.linspace(0, 3, 241)
    noise = np.random.default_rng(0).normal(0, 0.003, (241, 3))
    return np.column_stack([np.cos(angle), np.sin(angle), angle / 3]) + noise


@pytest.mark.parametrize("method", ["laplacian", "lle", "diffusion", "kernel_pca"])
def test_a_curve_is_unrolled_and_later_points_fall_in_place(arc, method):
    scores = manifold_scores(method, arc[::2], arc[1::2], 2, 8)[:, 0]
    known, later = scores[:121], scores[121:]
    middle = known[20:-20]  # a Gaussian kernel folds the ends back
    assert abs(stats.spearmanr(middle, range(len(middle))).statistic) > 0.99
    assert np.abs(later - (known[1:] + known[:-1]) / 2).max() < 0.05 * np.ptp(known)


def test_the_laplacian_eigenmap_is_scikit_learns(arc):
    graph = kneighbors_graph(arc, 8)
    exact = spectral_embedding(graph.maximum(graph.T), n_components=3, random_state=0)
    found = manifold_scores("laplacian", arc, arc[:0], 3, 8)
    np.testing.assert_allclose(np.abs(found), np.abs(exact), atol=1e-4)


@pytest.mark.parametrize(("n_sites", "placed"), [(60, True), (60, False), (700, True), (1, False)])
@pytest.mark.parametrize("strength", [0, 1])
def test_the_spatial_basis_is_orthonormal_and_finds_a_rough_pattern(n_sites, placed, strength):
    rng = np.random.default_rng(0)
    pattern, weights = rng.choice([-1, 1], n_sites), rng.dirichlet(np.full(n_sites, 20))
    rates = rng.poisson(30 * np.exp(strength * np.outer(pattern, rng.normal(0, 0.5, 25))))
    coords = {name: ("site", rng.uniform(40, 50, n_sites)) for name in ("lon", "lat") if placed}
    basis = spatial_basis(xr.DataArray(rates, coords, ("site", "time")), weights, 12)

    n_common = 1 + (strength and n_sites > 1)
    assert len(basis.common) == n_common
    identity = np.eye(12 if placed else n_common)
    np.testing.assert_allclose(basis.patterns.T * weights @ basis.patterns, identity, atol=1e-8)
    np.testing.assert_allclose(basis.patterns[:, 0], 1)
    if n_common > 1:
        assert abs(np.corrcoef(basis.patterns[:, 1], pattern)[0, 1]) > 0.95
