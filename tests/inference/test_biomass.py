"""The Tweedie and delta-gamma densities, against their definitions."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.distributions.families import get_family
from helpers import assert_mean

TWEEDIE = get_family("tweedie")
SETTINGS = [(0.05, 1.6), (1, 1.05), (3, 1.95), (400, 1.5), (20_000, 1.2), (0.3, 1.002)]


def compound_poisson(y, mean, precision, power):
    n = np.arange(1, 200_000)[:, None]
    terms = stats.poisson.logpmf(n, precision * mean ** (2 - power) / (2 - power))
    scale = (power - 1) * mean ** (power - 1) / precision
    terms = terms + stats.gamma.logpdf(y, n * (2 - power) / (power - 1), scale=scale)
    return special.logsumexp(terms, axis=0)


@pytest.mark.parametrize(("precision", "power"), SETTINGS)
def test_the_tweedie_is_a_poisson_sum_of_gammas(precision, power):
    y, params = np.array([1e-4, 0.3, 1.9, 2.0, 2.1, 5.0]), {"precision": precision, "power": power}
    predictor = np.full(len(y), np.log(2))
    found = TWEEDIE.log_density(y, predictor, params)
    np.testing.assert_allclose(found, compound_poisson(y, 2, precision, power), 1e-9, 1e-8)
    for name, grad in zip(params, TWEEDIE.score(y, predictor, params).grad_params, strict=True):
        step = 1e-7 * params[name]
        ends = (params | {name: params[name] + sign * step} for sign in (1, -1))
        above, below = (compound_poisson(y, 2, **end).sum() for end in ends)
        assert grad == pytest.approx((above - below) / (2 * step), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "params", "variance"),
    [
        ("tweedie", {"precision": 0.8, "power": 1.4, "unit": 7.0}, 7**0.6 * 3**1.4 / 0.8),
        ("delta_gamma", {"shape": 2.0, "presence": 0.0}, 0.5 * 9 * 1.5 - 1.5**2),
    ],
)
def test_the_density_has_the_draws_zeros_and_the_stated_variance(name, params, variance):
    family, predictor = get_family(name), np.log([3.0])

    def density(y):
        return np.exp(family.log_density(np.array([y]), predictor, params)[0])

    assert density(0) + integrate.quad(density, 0, np.inf)[0] == pytest.approx(1)
    draws = family.draw(np.repeat(predictor, 50_000), params, np.random.default_rng(0))
    assert_mean(draws == 0, density(0))
    assert_mean(draws <= 2, density(0) + integrate.quad(density, 0, 2)[0])
    assert_mean((draws - family.mean(predictor, params)) ** 2, variance)


def test_the_tweedies_graph_has_the_gradient_and_draws_in_any_unit():
    y, log_mean = np.array([0, 40.0, 900.0]), np.array([3.0, 4.0, 6.0])
    params = {"precision": 0.7, "power": 1.6, "unit": 150.0}
    inputs = [pt.dvector(shape=(3,)), pt.dscalar(), pt.dscalar()]
    with pm.Model() as model:
        symbols = {"precision": inputs[1], "power": inputs[2], "unit": 150.0}
        variable = TWEEDIE.observe("y", inputs[0], symbols, observed=y)
    outputs = [model.logp(), *pytensor.grad(model.logp(), inputs)]
    logp, *grads = pytensor.function(inputs, outputs, mode=INTERPRETED)(log_mean, 0.7, 1.6)
    score = TWEEDIE.score(y, log_mean, params)
    assert logp == pytest.approx(TWEEDIE.log_density(y, log_mean, params).sum())
    np.testing.assert_allclose(np.hstack(grads), np.hstack(score[1:]))
    draw = pm.compile(inputs, variable, mode=INTERPRETED, random_seed=1)
    assert_mean([draw(log_mean, 0.7, 1.6)[1] for _ in range(1000)], np.exp(4))


def test_the_tweedie_takes_parameters_for_each_draw():
    y, predictor = np.array([0.0, 1.5, 4.0]), np.arange(6.0).reshape(3, 2) / 4
    params = {"precision": np.array([0.5, 2]), "power": np.array([1.2, 1.7])}
    table = TWEEDIE.log_density(y[:, None], predictor, params)
    for draw in range(2):
        single = {name: values[draw] for name, values in params.items()}
        np.testing.assert_allclose(
            table[:, draw], TWEEDIE.log_density(y, predictor[:, draw], single)
        )
