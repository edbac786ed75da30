import numba
import numpy as np
import pytest
from scipy import special, stats

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.lognormal_kernels import draw_noise, poisson_lognormal
from envbayes.inference.distributions.math_kernels import exp

NOISE = np.linspace(-9, 9, 100_001)


def log_joint(count, mu, sd):
    return stats.poisson.logpmf(count, np.exp(mu[:, None] + sd * NOISE)) + stats.norm.logpdf(NOISE)


def means(count, sd):
    return np.log(count + 0.5) + np.array([-2, 0, 3]) * np.hypot(sd, (count + 1) ** -0.5)


@pytest.mark.parametrize("sd", [0.001, 0.3, 1.0, 2.0, 5.0])
@pytest.mark.parametrize("count", [0, 1, 8, 3000])
def test_the_density_and_its_slopes_are_the_integrals(count, sd):
    def exact(mu, sd):
        return special.logsumexp(log_joint(count, mu, sd), axis=1) + np.log(18e-5)

    mu = means(count, sd)
    logp, by_mu, by_sd = poisson_lognormal(np.full(3, float(count)), mu, sd)
    np.testing.assert_allclose(logp - special.gammaln(count + 1), exact(mu, sd), atol=1e-5)
    np.testing.assert_allclose(
        by_mu, (exact(mu + 1e-5, sd) - exact(mu - 1e-5, sd)) / 2e-5, atol=1e-3
    )
    np.testing.assert_allclose(
        by_sd, (exact(mu, sd + 1e-6) - exact(mu, sd - 1e-6)) / 2e-6, atol=1e-3
    )


@pytest.mark.parametrize("sd", [0.001, 1.0, 5.0])
@pytest.mark.parametrize("count", [0, 1, 300])
def test_the_noise_is_drawn_from_its_conditional(count, sd):
    mu, rng = means(count, sd), np.random.default_rng(0)
    drawn = draw_noise(np.full(60_000, float(count)), mu.repeat(20_000), sd, rng) / sd
    mass = special.softmax(log_joint(count, mu, sd), axis=1)
    for draws, below in zip(drawn.reshape(3, -1), mass.cumsum(axis=1) - mass / 2, strict=True):
        assert stats.kstest(np.interp(draws, NOISE, below), "uniform").pvalue > 0.001 / 27


def test_a_kernel_is_exact_even_if_a_fastmath_graph_calls_it_first():
    fresh = numba.jit(**kernel(exp.py_func).targetoptions)(lambda x: exp(x))
    assert numba.njit(fastmath=True)(lambda x: fresh(x))(1.0) == pytest.approx(np.e, 1e-14)
