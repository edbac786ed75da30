from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import envbayes as eb
from envbayes.models.cylindrical.data.density import draw_vectors
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.options import CLASS_PARAMETERS
from helpers import assert_mean

pytestmark = pytest.mark.slow
FAMILIES = list(product(["wrapped_cauchy", "von_mises"], ["weibull", "gamma"]))
every_family = pytest.mark.parametrize("families", FAMILIES, ids="-".join)


def parameters(families, dependence):
    return 1.0, 0.6 if families[0] == "wrapped_cauchy" else 3.0, 2.5, 0.4, dependence


def margins(families):
    """SciPy's distributions of the direction less its location, and of the speed."""
    direction = stats.wrapcauchy(0.6) if families[0] == "wrapped_cauchy" else stats.vonmises(3.0)
    return direction, (stats.weibull_min if families[1] == "weibull" else stats.gamma)(2.5, 0, 0.4)


def distribution(families, *values, **kwargs):
    return eb.Cylindrical.dist(*values, direction=families[0], speed=families[1], **kwargs)


def as_class(values):
    return {name: np.array([value]) for name, value in zip(CLASS_PARAMETERS, values, strict=True)}


@every_family
@pytest.mark.parametrize("dependence", [-0.5, 0.3])
def test_it_integrates_to_one_with_the_stated_margins(families, dependence):
    (direction, speed), values = margins(families), parameters(families, dependence)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    top = np.sqrt(speed.isf(1e-12))  # on the root scale, which smooths the density at zero
    x, y = np.arange(300) * 2 * np.pi / 300, (top * (nodes + 1) / 2) ** 2
    dx, dy = 2 * np.pi / 300, weights * top * np.sqrt(y)
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    logp = pm.logp(distribution(families, *values), grid).eval()
    density = np.exp(logp)
    assert (density @ dy).sum() * dx == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(density @ dy, direction.pdf((x - 1) % (2 * np.pi)), rtol=1e-7)
    np.testing.assert_allclose(density.sum(axis=0) * dx, speed.pdf(y), rtol=1e-7)

    compiled = CylindricalEmission(*grid.reshape(-1, 2).T, 1e-30, families)
    np.testing.assert_allclose(compiled.log_densities(as_class(values))[0], logp.ravel(), atol=1e-8)

    drawn = pm.draw(distribution(families, *values, size=20_000), random_seed=1)
    for feature in (
        lambda x, y: np.cos(x),
        lambda x, y: y,
        lambda x, y: np.sin(x - 1) * y,
        lambda x, y: np.cos(x - 1) * np.cos(2 * np.pi * speed.cdf(y)),
    ):
        assert_mean(
            feature(*drawn.T), (feature(grid[..., 0], grid[..., 1]) * density @ dy).sum() * dx
        )


def test_a_missing_parameter_is_named():
    with pytest.raises(eb.InputError, match="has no alpha"):
        eb.Cylindrical.dist(1.0, 0.5, scale=0.4)


def test_the_sign_is_the_papers_q():
    for q in (1, -1):
        x, y = draw_vectors(
            FAMILIES[0],
            *parameters(FAMILIES[0], 0.99 * q),
            rng=np.random.default_rng(1),
            size=[500],
        ).T
        direction, speed = margins(FAMILIES[0])
        angle = 2 * np.pi * (direction.cdf((x - 1) % (2 * np.pi)) - q * speed.cdf(y))
        assert np.cos(angle).mean() > 0.95


def test_sharp_classes_keep_their_accuracy_and_gradients():
    families, values = FAMILIES[3], np.array([1.0, 800.0, 300.0, 0.01, 0.4])
    drawn = draw_vectors(families, *values, rng=np.random.default_rng(1), size=[50])
    drawn[0] = 4.0, 0.5
    symbols, compiled = pt.vector(shape=(5,)), CylindricalEmission(*drawn.T, 1e-9, families)
    logp = pm.logp(distribution(families, *symbols), drawn).sum()
    found, grad = pm.compile([symbols], [logp, pt.grad(logp, symbols)])(values)

    def total(at):
        return compiled.log_densities(as_class(at)).sum()

    assert found == pytest.approx(total(values), abs=1e-6)
    steps = 1e-6 * np.diag(values)
    expected = [(total(values + one) - total(values - one)) / (2 * one.sum()) for one in steps]
    np.testing.assert_allclose(grad, expected, rtol=1e-4)


@every_family
def test_the_m_step_maximises_each_margin_and_then_the_binding(families):
    rng = np.random.default_rng(1)
    x, y = draw_vectors(families, *parameters(families, -0.4), rng=rng, size=[400]).T
    x[:20], y[20:40] = np.nan, np.nan
    calm, weights = np.nanquantile(y, 0.15), rng.random((1, 400))
    data, found = CylindricalEmission(x, y, calm, families), None
    for _ in range(40):  # the calms have an E step of their own
        found = data.maximise(weights, found)
    best = np.array([found[name][0] for name in CLASS_PARAMETERS])
    for free, bound in (([0, 1], 0), ([2, 3], 0), ([4], 1)):

        def loss(some, free=free, bound=bound):
            values = best * [1, 1, 1, 1, bound]
            values[free] = some
            return -weights[0] @ data.log_densities(as_class(values))[0]

        other = optimize.minimize(loss, best[free] * 0.9, method="Nelder-Mead", tol=1e-9).x
        np.testing.assert_allclose(best[free], other, rtol=1e-3)
    assert best[4] < 0
