"""Each form of prior means what it says, in a model whose coefficients are by mode and term."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytest
import xarray as xr
from pymc_extras import prior as extras
from scipy import integrate, stats

import envbayes as eb
from envbayes.inference.core.evaluation import at_each_draw, interpreted
from envbayes.inference.core.graphs import starting_point
from envbayes.inference.core.prior_forms import margins
from envbayes.inference.core.prior_labels import Axes
from envbayes.inference.core.prior_tables import dump_prior, parse_prior
from envbayes.inference.core.priors import Parameter, add_parameter, align_prior, parse_priors
from envbayes.inference.core.support import Support, draw_prior, log_density
from envbayes.inference.logp.prior_logp import PriorLogp
from helpers import assert_normal_moments

P = eb.Prior
COORDS = {"mode": [1, 2], "term": ["Intercept", "x1", "x2"]}
DEFAULT = P("Normal", mu=0, sigma=[10, 20, 30])
COV = np.array([[1.0, 0.8, 0.0], [0.8, 4.0, -1.0], [0.0, -1.0, 9.0]])
N = 4000


def aligned(prior, dims=("term",), support=None, default=DEFAULT):
    parameter = Parameter("", support or Support(), default, dims=dims)
    parsed = parse_priors({"b": prior}, {"b": parameter})["b"]
    return align_prior(parsed, parameter.support, Axes(dims, COORDS.get), lambda: default)


def graph_of(prior, dims=("term",)):
    with pm.Model(coords=COORDS) as graph:
        add_parameter("b", prior, dims=dims)
    return graph


def draws_of(prior, dims=("term",), names=("b",), size=N):
    graph = graph_of(aligned(prior, dims), dims)
    with interpreted():
        return pm.draw([graph[name] for name in names], size, random_seed=1, mode="FAST_COMPILE")


def sigmas(prior, dims=("term",)):
    cells = np.broadcast_to(margins(aligned(prior, dims)), [len(COORDS[dim]) for dim in dims])
    return np.reshape([cell["sigma"] for cell in cells.flat], cells.shape).tolist()


SHUFFLED = {"x2": 3, "Intercept": 1, "x1": 2}


@pytest.mark.parametrize(
    "sigma",
    [
        [1, 2, 3],
        SHUFFLED,
        pd.Series(SHUFFLED),
        pd.Series([1, 2, 3]),
        pd.Series(SHUFFLED).rename_axis("term").to_xarray(),
        xr.DataArray([1, 2, 3], dims="term"),
    ],
    ids=["list", "dict", "series", "numbered series", "array", "array with no labels"],
)
def test_labels_place_the_values(sigma):
    prior = P("Normal", mu=0, sigma=sigma)
    assert sigmas(prior) == [1, 2, 3]
    assert sigmas(prior, ("mode", "term")) == [[1, 2, 3]] * 2


def test_the_prior_of_pymc_extras_is_read_by_its_labels():
    sigma = pd.Series(SHUFFLED).rename_axis("term").to_xarray()
    assert sigmas(extras.Prior("Normal", mu=0, sigma=sigma, dims="term")) == [1, 2, 3]


def test_dims_say_which_way_a_list_runs():
    dims = "mode", "term"
    assert sigmas(P("Normal", sigma=[5, 6], dims="mode"), dims) == [[5] * 3, [6] * 3]
    assert sigmas(P("Normal", sigma={2: 6, 1: 5}), dims) == [[5] * 3, [6] * 3]
    turned = P("Normal", sigma=[[1, 4], [2, 5], [3, 6]], dims=("term", "mode"))
    assert sigmas(turned, dims) == [[1, 2, 3], [4, 5, 6]]


def test_a_prior_within_another_has_its_own_dims():
    prior = P("Normal", mu=0, sigma=P("LogNormal", mu={2: 3, 1: -3}, sigma=0.5, dims="mode"))
    values, sds = draws_of(prior, ("mode", "term"), ["b", "b_sigma"])
    assert_normal_moments(np.log(sds), [-3, 3], np.eye(2) / 4)
    assert_normal_moments((values / sds[..., None]).reshape(N, -1), np.zeros(6), np.eye(6))


def test_elements_that_are_not_named_keep_their_defaults():
    named = {"x1": P("Normal", mu=0, sigma=1)}
    assert aligned(named) == P("Normal", mu=0, sigma=[10, 1, 30])
    assert sigmas(named | {"2, x2": P("Normal", mu=0, sigma=2)}, ("mode", "term")) == [
        [10, 1, 30],
        [10, 1, 2],
    ]
    (values,) = draws_of({"x2": P("Exponential", lam=2), "Intercept": 7})
    assert (values[:, 0] == 7).all()
    for column, law in ((1, stats.norm(0, 20)), (2, stats.expon(0, 0.5))):
        assert stats.kstest(values[:, column], law.cdf).pvalue > 0.001


def test_constants_by_position_or_label():
    for constants in ([1, 2, 3], SHUFFLED, pd.Series(SHUFFLED), np.array([1.0, 2, 3])):
        assert graph_of(aligned(constants))["b"].get_value().tolist() == [1, 2, 3]


ORDER = ["x2", "Intercept", "x1"]
FRAME = pd.DataFrame(COV, COORDS["term"], COORDS["term"]).loc[ORDER, ORDER]


@pytest.mark.parametrize(
    "prior",
    [
        P("MvNormal", mu=[1, 2, 3], cov=COV),
        P("MvNormal", mu=SHUFFLED, cov=FRAME),
        P("MvNormal", mu=[1, 2, 3], tau=np.linalg.inv(COV)),
        P("MvNormal", mu=[1, 2, 3], chol=np.linalg.cholesky(COV)),
        pz.MvNormal([1, 2, 3], COV),
    ],
    ids=["cov", "labelled", "tau", "chol", "preliz"],
)
def test_a_multivariate_normal(prior):
    density = PriorLogp(graph_of(aligned(prior)), [], ["b"])
    value = np.array([0.5, -1, 4])
    assert density.interpreted
    assert density.logp(value) == pytest.approx(
        stats.multivariate_normal([1, 2, 3], COV).logpdf(value)
    )


def test_the_other_elements_of_a_multivariate_default_stay_correlated():
    default = P("MvNormal", mu=np.array([1.0, 2, 3]), cov=COV)
    graph = graph_of(aligned({"x2": P("Normal", mu=-5, sigma=0.1)}, default=default))
    expected = COV.copy()
    expected[2], expected[:, 2] = [0, 0, 0.01], [0, 0, 0.01]
    draws = pm.draw(graph["b"], N, random_seed=1, mode="FAST_COMPILE")
    assert_normal_moments(draws, [1, 2, -5], expected)


def test_the_horseshoe_is_that_of_its_paper():
    rng, (scale, slab, df) = np.random.default_rng(2), (0.2, 1.5, 5)
    local, overall = abs(rng.standard_cauchy((2, N)))
    c2, tau = slab**2 * df / rng.chisquare(df, N), scale * overall
    expected = rng.normal(0, tau * np.sqrt(c2 * local**2 / (c2 + tau**2 * local**2)))
    prior = {"Intercept": 1, "others": P("Horseshoe", scale=scale, slab_scale=slab, slab_df=df)}
    (values,) = draws_of(prior)
    assert (values[:, 0] == 1).all()
    assert stats.ks_2samp(abs(values[:, 2]), abs(expected)).pvalue > 0.001
    assert 0.15 < stats.spearmanr(abs(values[:, 1:])).statistic < 0.5  # they share only `global`


SPEC = """
named = { x1 = { dist = "StudentT", nu = 3, sigma = 1 }, x2 = 0 }
constants = [1, 2, 3]
labelled = { dist = "Normal", mu = 0, sigma = { x2 = 3, Intercept = 1, x1 = 2 } }
truncated = { dist = "Laplace", mu = 0, b = 1, lower = [0, -1, -2] }
nested = { dist = "Normal", sigma = { dist = "HalfCauchy", beta = 1, dims = "term" } }
horseshoe = { Intercept = { dist = "Normal", sigma = 5 }, others = { dist = "Horseshoe" } }
joint = { dist = "MvNormal", mu = 0, cov = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]] }
"""


@pytest.mark.parametrize("table", tomllib.loads(SPEC).values(), ids=list(tomllib.loads(SPEC)))
@pytest.mark.parametrize("dims", [("term",), ("mode", "term")])
def test_a_saved_prior_is_the_same_given_or_aligned(table, dims):
    first = aligned(table, dims)
    for prior in (parse_prior(table), first):
        assert aligned(json.loads(json.dumps(dump_prior(prior))), dims) == first
    graph = graph_of(first, dims)
    assert not graph.free_RVs or PriorLogp(graph, [], ["b"]).interpreted


# In PreliZ's names, which are PyMC's. Its densities are the reference.
LAWS = [
    pz.AsymmetricLaplace(kappa=2, mu=0.5, b=1.5),
    pz.Beta(2, 3),
    pz.Cauchy(0, 1),
    pz.ChiSquared(3),
    pz.ExGaussian(0, 1, 0.5),
    pz.Exponential(2),
    pz.Gamma(mu=2, sigma=1),
    pz.Gumbel(0, 1),
    pz.HalfCauchy(1),
    pz.HalfNormal(2),
    pz.HalfStudentT(3, 1),
    pz.InverseGamma(3, 2),
    pz.Kumaraswamy(2, 3),
    pz.Laplace(0, 1),
    pz.Logistic(0, 1),
    pz.LogitNormal(0, 1),
    pz.LogNormal(0, 1),
    pz.Moyal(0, 1),
    pz.Normal(0, 1),
    pz.Pareto(2, 0.1),
    pz.Rice(1, 0.5),
    pz.SkewNormal(0, 1, 3),
    pz.SkewStudentT(0, 1, 2, 4),
    pz.StudentT(3, 0, 1),
    pz.VonMises(0, 2),
    pz.Wald(1, 2),
    pz.Weibull(2, 1),
]


def name_of(law):
    return type(law).__name__


@pytest.mark.validation
@pytest.mark.parametrize("law", LAWS, ids=name_of)
def test_preliz_and_pymc_mean_the_same(law):
    values = np.array([0.3, 0.7])
    np.testing.assert_allclose(log_density(parse_prior(law), values), law.logpdf(values), 1e-6)


@pytest.mark.parametrize("law", LAWS, ids=name_of)
def test_any_distribution_can_be_truncated(law):
    whole, (lower, upper) = parse_prior(law), (0.6, 0.8)
    prior = aligned(dump_prior(law) | {"lower": lower, "upper": upper}, ())
    grid = np.linspace(lower, upper, 201)
    mass = integrate.cumulative_simpson(np.exp(log_density(whole, grid)), x=grid, initial=0)
    graph = graph_of(prior, ())
    value = graph["b"].type()
    found = at_each_draw(pm.logp(graph["b"], value), {value: np.array([0.5, 0.7, 0.9])})
    assert found.tolist() == pytest.approx(
        [-np.inf, log_density(whole, 0.7) - np.log(mass[-1]), -np.inf]
    )
    assert np.isfinite([*starting_point(graph).values()]).all()
    draws = draw_prior(prior, 500, np.random.default_rng(1))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 1e-4


def test_one_bound_leaves_the_other_where_the_distribution_ends():
    prior = aligned(pz.Truncated(pz.Gamma(2, 1), upper=3), ())
    density = PriorLogp(graph_of(prior, ()), [], ["b"])
    assert [density.values(np.array([end]))[0] for end in (-40.0, 40.0)] == pytest.approx([0, 3])


def test_a_whole_number_can_be_truncated():
    prior = aligned(P("Poisson", mu=1, lower=2, upper=4), (), Support(1, 20, whole=True))
    assert np.exp(log_density(prior, [1, 2, 3, 4, 5])) == pytest.approx(
        np.array([0, 12, 4, 1, 0]) / 17
    )


@pytest.mark.slow
def test_a_spec_finds_a_prior_by_maximum_entropy():
    prior = parse_prior({"dist": "Gamma", "maxent": {"lower": 1, "upper": 5, "mass": 0.9}})
    law = stats.gamma(prior["alpha"], scale=1 / prior["beta"])
    assert law.cdf(5) - law.cdf(1) == pytest.approx(0.9, abs=1e-3)


def normal(**arguments):
    return {"dist": "Normal", **arguments}


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (normal(dims="trem"), "'trem' is not among its dims.*Did you mean 'term'"),
        (normal(sigma={"dist": "HalfNormal", "dims": "trem"}), "Did you mean 'term'"),
        (P("Normal", sigma=xr.DataArray([1, 2, 3], dims="trem")), "Did you mean 'term'"),
        (normal(sigma={"dist": "HalfNormal", "sigma": [1, 2, 3]}), "Give it the `dims`"),
        (normal(sigma={"x1": 1, "x2": 1}), "no value for Intercept"),
        (normal(sigma=SHUFFLED | {"x3": 1}), "'x3' is not a label of term"),
        (P("Normal", sigma=pd.Series([1, 2, 3], ["x1", "x1", "x2"])), "'x1' has two values"),
        (normal(sigma=[1, 2]), "one for each of Intercept, x1, x2"),
        (normal(sigma=[[1, 2, 3]] * 2), "nested too deep"),
        (normal(sigma=[1, -2, 3]), "no valid Normal"),
        ([1, 2], "one for each of"),
        ({"intercept": 1}, "no element 'intercept'. Did you mean 'Intercept'"),
        ({"x1": normal(sigma=[1, 2, 3])}, "x1: give a number, or a prior with no lists"),
        ({"x1": normal(sd=1)}, "x1: Normal has no parameter 'sd'"),
        (normal(lower=2, upper=1), "no valid Normal"),
        ({"dist": "Beta", "alpha": 1, "beta": 1, "lower": 2}, "no valid Beta"),
        (normal(lower=0, transform="exp"), "must be centred, with no transform"),
        (normal(lower=normal()), "cannot have priors"),
        ({"dist": "MvNormal", "cov": [[1, 0], [0, 1]]}, "a row and a column for each"),
        ({"dist": "MvNormal", "cov": (-COV).tolist()}, "positive definite"),
        ({"dist": "MvNormal", "cov": np.triu(COV).tolist()}, "symmetric"),
        ({"dist": "MvNormal", "mu": 0}, "needs one of `cov`"),
        ({"dist": "Horseshoe", "scale": 0}, "above 0"),
        ({"dist": "Horseshoe", "slab": 1}, "no parameter 'slab'"),
        ({"dist": "Dirichlet", "a": [1, 1, 1]}, "a prior cannot be a Dirichlet"),
        ({"dist": "Flat"}, "not a proper distribution"),
        (pz.Gamma(), "no parameters yet"),
        (pz.LogLogistic(1, 2), "LogLogistic is not among the priors"),
    ],
)
def test_what_cannot_be_honoured_is_refused(prior, message):
    with pytest.raises(eb.InputError, match=message):
        aligned(prior)


@pytest.mark.parametrize("prior", [eb.Horseshoe(), P("MvNormal", cov=COV)], ids=name_of)
def test_a_prior_on_all_the_reals_is_refused_for_an_sd(prior):
    with pytest.raises(eb.InputError, match="takes any real value"):
        aligned(prior, support=Support(0))


@pytest.mark.parametrize("support", [Support(0, 1), Support(-1, 1), Support(2)], ids=str)
@pytest.mark.parametrize(
    "table",
    [
        {"dist": "LogNormal", "mu": 0, "sigma": 1},
        normal(),
        {"dist": "StudentT", "nu": 3, "lower": -5},
    ],
)
def test_the_advice_on_a_support_works(support, table):
    with pytest.raises(eb.InputError, match="outside the parameter's support") as refusal:
        aligned(table, (), support)
    advice = str(refusal.value).split(". ")[-1]
    assert table["dist"] not in advice
    bounds = {key: float(end) for key, end in re.findall(r"(lower|upper) = (-?\d+)", advice)}
    assert aligned(table | bounds, (), support).bounds == bounds
