"""The mesh, and the Matérn field on it."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist, pdist

from envbayes.data.space.mesh import Mesh, to_plane
from envbayes.data.space.neighbours import as_points
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.distributions.matern import matern_field
from helpers import assert_normal_moments

RNG = np.random.default_rng(0)
LAYOUTS = {
    "scattered": RNG.random((500, 2)),
    "lattice in metres": 5e6 + 2000.0 * np.indices((20, 30)).reshape(2, -1).T,
    "one transect": np.column_stack([np.arange(300.0), np.zeros(300)]),
    "two far bays": np.vstack([RNG.random((200, 2)), 500 + RNG.random((200, 2))]),
    "two places": np.array([[0.0, 0], [1, 1]]),
    "near twins": np.vstack([np.eye(2), np.eye(2) + 1e-13, np.zeros((1, 2))]),
}


def covariance(mesh, distance, sd):
    kappa_squared = 8 / distance**2
    operator = kappa_squared * np.diag(mesh.mass) + mesh.stiffness.toarray()
    precision = operator / mesh.mass @ operator / (4 * np.pi * kappa_squared * sd**2)
    return np.linalg.inv(precision)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_mesh_covers_any_layout_and_holds_a_plane_exactly(layout):
    positions = LAYOUTS[layout]
    mesh = Mesh.from_dataset(Mesh.covering(positions, False, 60).to_dataset())
    assert len(mesh) < 300
    np.testing.assert_array_equal(mesh.nodes, Mesh.covering(positions[::-1], False, 60).nodes)
    found = mesh.interpolation(positions).matrix(len(mesh)) @ mesh.nodes + mesh.origin
    np.testing.assert_allclose(found, positions, atol=1e-9 * mesh.extent)
    plane = mesh.nodes @ [3, 4]
    assert plane @ mesh.stiffness @ plane == pytest.approx(25 * mesh.mass.sum())
    assert mesh.spectrum[0][1] > 1 / (2 * mesh.extent) ** 2
    assert mesh.locate(positions[:1] + 2 * mesh.extent) == -1


def test_degrees_become_kilometres_across_the_date_line():
    positions = np.column_stack([RNG.uniform(176, 184, 40), RNG.uniform(58, 64, 40)])
    positions[positions[:, 0] > 180, 0] -= 360
    points = to_plane(positions, Mesh.covering(positions, True, 20).origin, True)
    np.testing.assert_allclose(pdist(points), pdist(as_points(*positions.T, True)), rtol=0.002)


def test_the_field_has_the_matern_covariance_up_to_the_places_edge():
    positions = np.indices((41, 41)).reshape(2, -1).T / 40
    mesh = Mesh.covering(positions, False, 400)
    some = positions[::37]
    matrix = mesh.interpolation(some).matrix(len(mesh))
    scaled = (np.sqrt(8) * cdist(some, some) / 0.4).clip(min=1e-9)
    found = matrix @ covariance(mesh, 0.4, 1.5) @ matrix.T
    sds = np.sqrt(found.diagonal())
    np.testing.assert_allclose(sds, 1.5, rtol=0.1)
    np.testing.assert_allclose(found / np.outer(sds, sds), scaled * special.k1(scaled), atol=0.08)


@pytest.mark.parametrize("lags", [None, [0, 0.8, 0.3]])
def test_the_density_and_draws_are_those_of_its_covariance(lags):
    mesh = Mesh.covering(LAYOUTS["scattered"], False, 5)
    cov, dims = covariance(mesh, 0.7, 1.3), ("node",)
    if lags:
        cov = np.kron([[1, 0.8, 0.24], [0.8, 1, 0.3], [0.24, 0.3, 1]], cov)
        lags, dims = np.array(lags), ("time", "node")
    with pm.Model(coords={"time": range(3), "node": range(len(mesh))}):
        field = matern_field("field", mesh, np.float64(0.7), np.float64(1.3), lags, dims=dims)
    draws = pm.draw(field, 3000, random_seed=1, mode=INTERPRETED)
    assert_normal_moments(draws.reshape(3000, -1), 0, cov)
    exact = stats.multivariate_normal.logpdf(draws[0].ravel(), cov=cov)
    assert pm.logp(field, draws[0]).eval(mode=INTERPRETED) == pytest.approx(exact)
