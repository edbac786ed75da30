"""The tape gives what PyTensor gives for the same priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.core.priors import add_parameter
from envbayes.inference.logp.prior_logp import PriorLogp

P, SD = eb.Prior, eb.Prior("HalfNormal", sigma=2)
USUAL = [
    P("Normal", mu=[0, 1, 2], sigma=SD),
    P("Normal", mu=P("Normal"), sigma=SD, centered=False, transform="exp"),
    P("Normal", transform="sigmoid"),
    P("LogNormal", mu=1, sigma=0.5),
    P("Gamma", alpha=SD, beta=P("Exponential", lam=0.1)),
    P("InverseGamma", alpha=0.01, beta=0.01),
    P("Beta", alpha=SD, beta=2.5),
    P("Uniform", lower=-1, upper=3),
    P("StudentT", nu=SD, mu=0, sigma=2),
    P("HalfCauchy", beta=1),
    P("Laplace", mu=0.1, b=2),
    P("Weibull", alpha=SD, beta=2),
    P("Pareto", alpha=1, m=2),
    P("TruncatedNormal", mu=0, sigma=1, lower=-1, upper=2),
]


@pytest.mark.parametrize("prior", USUAL, ids=lambda prior: prior.distribution)
def test_values_density_and_gradient(prior):
    with pm.Model(coords={"term": [*"abc"]}) as model:
        add_parameter("x", prior, dims=("term",))
    rest, rng = PriorLogp(model, [], ["x"]), np.random.default_rng(1)
    assert rest.interpreted
    rest.compile()
    (vector, logp, natural), weights = rest._graph, rng.normal(size=rest._n_kept)
    outputs = [natural, logp, pt.grad(logp + natural @ weights, vector)]
    expected = pm.compile([vector], outputs, mode=INTERPRETED)
    gaps = []  # the interpreter works out some constants in half precision
    for point in rng.normal(0, 2, (5, len(rest.start))):
        values, density, gradient = expected(point)
        np.testing.assert_allclose(rest.values(point), values, 1e-7, 1e-9)
        np.testing.assert_allclose(rest._functions.density(point, weights)[1], gradient, 1e-6, 1e-9)
        gaps.append(rest.logp(point) - density)
    assert np.ptp(gaps) < 1e-6 and abs(gaps[0]) < 0.01


def test_a_prior_that_no_tape_can_hold_is_compiled(caplog):
    caplog.set_level("INFO", "envbayes")
    with pm.Model() as model:
        add_parameter("x", P("SkewNormal", mu=0, sigma=1, alpha=3))
    rest, point = PriorLogp(model, [], ["x"]), np.array([0.3])
    assert not rest.interpreted and rest.values(point) == point
    assert rest.logp(point) == pytest.approx(stats.skewnorm.logpdf(0.3, 3))
    (record,) = [record for record in caplog.records if record.name == "envbayes"]
    assert record.levelname == "INFO" and "the interpreter has no Erf" in record.message
