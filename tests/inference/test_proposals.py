"""The step methods' fitted proposals, and the search for a mode."""

import numpy as np
import pytest
from scipy import special, stats

from envbayes.inference.steps import mixture as mixtures
from envbayes.inference.steps.jumps import MixtureJump
from envbayes.inference.steps.modes import climb, measure_scales, stride
from envbayes.inference.steps.warped import WarpedEllipse, ridge_regression
from helpers import assert_mean

STARTS, PRIOR = np.array([0, 4, 6]), np.array([0.25] * 4 + [0.5] * 2)


@pytest.fixture(scope="module")
def mixture():
    """Of chains that stay in one of two modes. Each mode has its own value of the first block."""
    rng = np.random.default_rng(0)
    is_far = np.arange(20)[:, None] < 5
    values = rng.standard_normal((20, 50, 2)) @ [[1, 0.5], [0, 0.3]] + 12 * is_far[..., None]
    positions = np.stack(np.broadcast_arrays(3 * is_far, rng.integers(4, 6, (20, 50))), axis=-1)
    return mixtures.fit_mixture(values, positions, PRIOR, STARTS)


def test_a_mixture_has_each_mode_with_its_own_whole_numbers(mixture):
    is_far = mixture.centres[:, 0] > 6
    shares = mixture.weights ** (1 / mixtures.FLATTENING)
    assert shares[is_far].sum() / shares.sum() == pytest.approx(0.25)
    assert (mixture.tables[:, :4].argmax(axis=1) == 3 * is_far).all()
    assert (mixture.tables > 0).all()
    np.testing.assert_allclose(np.add.reduceat(mixture.tables, STARTS[:-1], axis=1), 1)


def test_a_mixtures_density_is_that_of_its_draws(mixture):
    rng, gaps = np.random.default_rng(1), []
    for values in rng.normal(5, 5, (5, 2)):
        positions = np.array([rng.integers(4), rng.integers(4, 6)])
        white = np.linalg.solve(mixture.roots, (values - mixture.centres)[..., None])[..., 0]
        np.testing.assert_allclose(mixtures.coloured(mixture, 1, white[1]), values)
        terms = stats.t.pdf(white, mixtures.DEGREES).prod(axis=1) / np.linalg.det(mixture.roots)
        expected = np.log(mixture.weights * mixture.tables[:, positions].prod(axis=1) @ terms)
        gaps.append(mixtures.log_density(mixture, values, positions) - expected)
    assert np.ptp(gaps) < 1e-9
    drawn = np.array([mixtures.draw_position(mixture, 0, 1, rng) for _ in range(4000)])
    assert set(drawn) == {4, 5}
    assert_mean(drawn == 4, mixture.tables[0, 4])


def skewed(values):
    """The logs of two gamma variables, of which the second is a thousand times the larger."""
    return float(np.array([1.5, 6.0]) @ values - np.exp(values) @ [1, 1e-3])


def test_the_mode_is_found_from_orders_of_magnitude_away():
    values = stride(np.array([5.0, -1.0]), skewed)
    values = climb(values, skewed, measure_scales(values, skewed, np.full(2, 0.3)))
    np.testing.assert_allclose(values, np.log([1.5, 6000]), atol=0.15)
    scales = measure_scales(values, skewed, np.full(2, 0.3))
    np.testing.assert_allclose(scales, np.array([1.5, 6.0]) ** -0.5, rtol=0.1)


def test_a_warped_ellipse_samples_a_skewed_density():
    rng, values = np.random.default_rng(0), np.log([1.5, 6000])
    ellipse = WarpedEllipse(values, np.array([0.8, 0.4]))
    ellipse.explore(skewed, rng)
    draws = []
    for number in range(6200):
        values = ellipse.move(values, skewed(values), skewed, rng, tune=number < 200)
        draws.append(values)
    first, second = np.array(draws[200:]).T
    assert ellipse.warp.powers[0] > 0.1
    assert_mean(first, special.digamma(1.5))
    assert_mean(np.exp(second), 6000)
    assert_mean(np.exp(first) < stats.gamma.ppf(0.03, 1.5), 0.03)


@pytest.mark.parametrize("size", [1, 1e12])
def test_one_far_trial_does_not_spoil_a_warps_regression(size):
    design = np.vstack([np.full(3, size), np.random.default_rng(0).standard_normal((20, 3))])
    truth = np.array([1.0, -2.0, 0.5])
    np.testing.assert_allclose(ridge_regression(design, design @ truth), truth, atol=1e-3)


def test_a_stride_crosses_a_shallow_dip_but_not_a_deep_one():
    def two_modes(values, depth):
        return max(-min(values[0] ** 2, depth), 3 - (values[0] - 10) ** 2)

    assert stride(np.zeros(1), lambda values: two_modes(values, 5)) == 10
    assert stride(np.zeros(1), lambda values: two_modes(values, 50)) == 0


def test_jumps_give_each_mode_its_share_whatever_the_draws_they_were_fitted_to():
    rng = np.random.default_rng(0)

    def logp(values):  # the log of a gamma, beside two normals that hold 0.8 and 0.2
        modes = np.log([0.8, 0.2]) - (values[1] - np.array([0, 8])) ** 2 / 2
        return 2 * values[0] - np.exp(values[0]) + np.logaddexp(*modes)

    evenly = rng.standard_normal(300) + 8 * rng.integers(2, size=300)
    jump = MixtureJump(np.column_stack([np.log(rng.gamma(2, size=300)), evenly]))
    draws = [np.zeros(2)]
    for _ in range(8000):
        draws.append(jump.move(draws[-1], logp(draws[-1]), logp, rng))
    gamma, second = np.array(draws[1:]).T
    assert_mean(np.exp(gamma), 2)
    assert_mean(second > 4, 0.2)
