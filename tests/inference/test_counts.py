import numpy as np
import pytest
from scipy import stats

from envbayes.inference.distributions import count_kernels, math_kernels
from envbayes.inference.distributions.families import get_family
from envbayes.inference.steps.elliptical import Ellipse
from helpers import assert_mean


def test_exp_and_log_are_exact():
    values = np.append(np.random.default_rng(0).normal(0, 100, 2000), [0, 1e-9, -699, 699])
    np.testing.assert_allclose([math_kernels.exp(x) for x in values], np.exp(values), rtol=2e-15)
    logs = [math_kernels.log(x) for x in np.exp(values)]
    np.testing.assert_allclose(logs, np.log(np.exp(values)), rtol=2e-15)


@pytest.mark.parametrize("zero", [0.0, 0.3])
@pytest.mark.parametrize("dispersed", [False, True])
def test_densities_slopes_and_draws_are_scipys(dispersed, zero):
    rng = np.random.default_rng(0)
    mean, seen = rng.lognormal(1, 2.5, 5001), (rng.random(5001) < 0.9).astype(float)
    size = rng.lognormal(1, 3, 5001) if dispersed else np.empty(0)
    name = "zero_inflated_negative_binomial" if dispersed else "zero_inflated_poisson"
    params = {"size": size, "zero_share": zero}
    counts = get_family(name, "identity").draw(mean, params, rng).astype(float)

    def exact(counts, mean):
        rate = mean / (1 - zero)
        law = stats.nbinom(size, size / (size + rate)) if dispersed else stats.poisson(rate)
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log(zero * (counts == 0)), np.log1p(-zero) + law.logpmf(counts))

    found = count_kernels.log_density(counts, seen, mean, size, zero)
    found += count_kernels.size_terms(counts, seen, size) if dispersed else 0
    factorials = stats.poisson.logpmf(counts, 1) + 1
    assert found + seen @ factorials == pytest.approx(seen @ exact(counts, mean), rel=1e-9)
    slopes = (exact(counts, mean * np.exp(1e-4)) - exact(counts, mean * np.exp(-1e-4))) / 2e-4
    score = count_kernels.score(counts, seen, mean, size, zero)
    np.testing.assert_allclose(score, seen * slopes, atol=1e-3)
    assert_mean((counts == 0) - np.exp(exact(0 * counts, mean)), 0)


def test_the_ellipse_samples_a_skewed_and_tied_pair():
    def logp(x):
        return 2 * x[0] - np.exp(x[0]) - (x[1] - x[0]) ** 2 / 2 / 0.01

    rng, ellipse, x, draws = np.random.default_rng(0), Ellipse(2), np.array([3.0, -3.0]), []
    for n in range(20_300):
        draws.append(x := ellipse.move(x, logp(x), logp, rng, tune=n < 300))
    first, second = np.array(draws[300:]).T
    assert_mean(np.exp(first), 2)
    assert_mean(first < -1, stats.gamma.cdf(np.exp(-1), 2))
    assert_mean((second - first) ** 2, 0.01)
