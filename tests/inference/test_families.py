import doctest

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from envbayes import InputError
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.distributions import families, family
from envbayes.inference.distributions.families import FAMILIES, get_family
from envbayes.inference.distributions.family import Family
from helpers import assert_mean

VALUES = {"sd": 0.7, "trials": 6.0, "size": 2.5, "precision": 4.0, "zero_share": 0.3}
VALUES |= {"shape": 1.7, "presence": 0.4, "power": 1.4}
EVERY = [kind(link) for kind in FAMILIES.values() for link in kind.links]
PREDICTOR = np.linspace(0.1, 0.9, 30)  # any link takes these


def sample(family, predictor=PREDICTOR):
    params = {name: VALUES[name] for name in family.parameters}
    return family.draw(predictor, params, np.random.default_rng(0)), params


@pytest.mark.parametrize("family", EVERY, ids=repr)
def test_the_log_density_is_the_graphs(family):
    observed, params = sample(family)
    assert np.issubdtype(observed.dtype, np.integer) == family.discrete
    with pm.Model() as model:
        constants = {name: np.float64(value) for name, value in params.items()}
        variable = family.observe("y", pt.as_tensor(PREDICTOR), constants, observed=observed)
    exact = model.logp([variable], sum=False)[0].eval(mode=INTERPRETED)
    np.testing.assert_allclose(family.log_density(observed, PREDICTOR, params), exact)


@pytest.mark.parametrize(
    "family",
    [
        family
        for family in EVERY
        if type(family).observe_fractional is not Family.observe_fractional
    ],
    ids=repr,
)
def test_fractional_counts_are_not_rounded(family):
    counts, params = sample(family)
    observed = counts.astype(float)
    observed[0] = 1.5
    with pm.Model() as model:
        constants = {name: np.float64(value) for name, value in params.items()}
        predictor = pt.as_tensor(PREDICTOR)
        variable = family.observe_fractional("y", predictor, constants, observed=observed)
    logp = model.logp([variable], sum=False)[0].eval(mode=INTERPRETED)
    np.testing.assert_allclose(logp[1:], family.log_density(counts, PREDICTOR, params)[1:])
    neighbours = family.log_density(np.array([1, 2]), PREDICTOR[[0, 0]], params)
    assert np.isfinite(logp[0]) and not np.isclose(logp[0], neighbours).any()
    draws = pm.draw(variable, 200, random_seed=1, mode=INTERPRETED)
    assert (draws % 1 == 0).all()
    assert_mean(draws.mean(axis=1), family.mean(PREDICTOR, params).mean())


@pytest.mark.parametrize("family", EVERY, ids=repr)
def test_draws_follow_the_mean_and_the_density(family):
    predictor = np.full(20_000, 0.6)
    observed, params = sample(family, predictor)
    assert_mean(observed, family.mean(predictor, params)[0])
    if family.discrete:
        for value in (0, 1):
            logp = family.log_density(np.array([value]), predictor[:1], params)
            assert_mean(observed == value, np.exp(logp[0]))


@pytest.mark.parametrize(
    "family", [family for family in EVERY if type(family).score is not Family.score], ids=repr
)
def test_the_score_is_the_gradient_of_the_log_density(family):
    counts, params = sample(family)
    observed, step = counts.astype(float), 1e-5
    score = family.score(observed, PREDICTOR, params)

    def change(shift=0.0, **moved):
        after = family.log_density(observed, PREDICTOR + shift, params | moved)
        return after - family.log_density(observed, PREDICTOR, params)

    grad = (change(step) - change(-step)) / (2 * step)
    np.testing.assert_allclose(score.grad_predictor, grad, atol=1e-4)
    for name, found in zip(family.parameters, score.grad_params, strict=True):
        above, below = (change(**{name: params[name] + sign * step}).sum() for sign in (1, -1))
        assert found == pytest.approx((above - below) / (2 * step), abs=1e-4)
    doubled = {name: 1.8 if name == "power" else 2 * value for name, value in params.items()}
    elsewhere = family.score(observed, PREDICTOR + 0.5, doubled)
    assert elsewhere.logp - score.logp == pytest.approx(change(0.5, **doubled).sum())


def test_the_poisson_lognormal_broadcasts_and_takes_an_sd():
    family, counts, sd = get_family("poisson_lognormal"), np.arange(3.0), np.array([0.2, 0.5, 1.0])
    predictor = np.arange(9.0).reshape(3, 3) / 4
    table = family.log_density(counts[:, None], predictor, {"precision": sd**-2})
    for column in range(3):
        found = family.log_density(counts, predictor[:, column], {"sd": sd[column]})
        np.testing.assert_allclose(found, table[:, column])
    diagonal = family.log_density(counts, predictor.diagonal(), {"sd": sd})
    np.testing.assert_allclose(diagonal, table.diagonal(), atol=1e-6)


def test_an_unknown_family_or_link_is_refused():
    with pytest.raises(InputError, match=r"'poison' is not a family.*poisson"):
        get_family("poison")
    with pytest.raises(InputError, match="the poisson family cannot take 'logit'"):
        get_family("poisson", "logit")


@pytest.mark.parametrize("module", [family, families])
def test_the_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
