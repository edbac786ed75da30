import json

import pytest

import envbayes as eb
from envbayes.inference.core.prior_tables import dump_prior
from envbayes.inference.core.priors import Parameter, parse_priors
from envbayes.inference.core.support import POSITIVE, Support, prior_grid

P = eb.Prior
COUNT = Support(1, 20, whole=True)
PARAMETERS = {"scale": Parameter("", POSITIVE, 1.0), "size": Parameter("", COUNT, 1)}


@pytest.mark.parametrize(
    "priors",
    [
        {"scale": 0.5, "size": 3},
        {"scale": P("InverseGamma", alpha=0.001, beta=0.001), "size": P("Poisson", mu=8)},
        {"scale": P("TruncatedNormal", mu=0, sigma=1, lower=0)},
        {"scale": P("Uniform", lower=0, upper=2), "size": P("Categorical", p=[0, 0.5, 0.5])},
        {"scale": P("Gamma", alpha=2, beta=P("Exponential", lam=1))},
        {"scale": P("Normal", mu=0, sigma=1, transform="exp", centered=False)},
    ],
)
def test_python_and_table_forms_agree(priors):
    tables = json.loads(json.dumps({name: dump_prior(prior) for name, prior in priors.items()}))
    assert parse_priors(tables, PARAMETERS) == parse_priors(priors, PARAMETERS) == priors


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"scael": 1}, "Did you mean 'scale'"),
        ({"scale": 0}, "outside the parameter's support"),
        ({"scale": True}, "is not a prior"),
        ({"scale": P("Normal", mu=100, sigma=1)}, "outside the parameter's support"),
        ({"scale": P("Uniform", lower=-0.001, upper=100)}, "outside the parameter's support"),
        ({"scale": P("Uniform", lower=-5, upper=-4)}, "outside the parameter's support"),
        ({"scale": P("Poisson", mu=3)}, "continuous prior"),
        ({"scale": P("Gamma", alpha=-1, beta=1)}, "no valid Gamma"),
        ({"scale": P("Gamma", alpha=1)}, "no valid Gamma"),
        ({"scale": P("Gamma", alpha=[1, 2], beta=1)}, "one number"),
        ({"scale": {"dist": "gama"}}, "Did you mean 'Gamma'"),
        ({"scale": {"dist": "sample"}}, "not a proper distribution"),
        ({"scale": {"dist": "Normal", "transform": "printing"}}, "not a transform"),
        ({"scale": {"dist": "Gamma", "alfa": 1}}, "Did you mean 'alpha'"),
        ({"scale": {"dist": "Gamma", "alpha": "2", "beta": 1}}, "Give a number"),
        ({"size": 2.5}, "whole numbers from 1 to 20"),
        ({"size": P("DiscreteUniform", lower=0, upper=20)}, "outside the parameter's support"),
        ({"size": P("DiscreteUniform", lower=1, upper=21)}, "outside the parameter's support"),
        ({"size": P("DiscreteUniform", lower=5, upper=2)}, "no valid DiscreteUniform"),
        ({"size": P("Poisson", mu=1)}, "outside the parameter's support"),
        ({"size": P("Gamma", alpha=2, beta=1)}, "discrete prior"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(eb.InputError, match=message):
        parse_priors(priors, PARAMETERS)


def test_an_unbounded_prior_is_cut_to_the_support():
    grid, cut = prior_grid(P("Poisson", mu=4), COUNT)
    assert (grid[0], grid[-1]) == (1, 20)
    assert cut == pytest.approx(0.018316, rel=1e-4)
