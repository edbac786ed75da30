"""The three proofs of the harvest sampler, and the integral behind its LOO."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import envbayes as eb
from envbayes.models.harvest.sampler import kernels
from envbayes.models.harvest.sampler.target import joint_target
from helpers import assert_mean, assert_uniform, nuts_draws, rank, replicate_counts

pytestmark = pytest.mark.slow

RATES = ["survivorship_alpha", "survivorship_beta", "juvenile_harvest", "adult_harvest"]


def table(counts):
    counts = np.array(counts, float)
    axes = {"unit": [*"AB"], "year": 2001 + np.arange(counts.shape[-2])}
    axes |= {"age": 1 + np.arange(counts.shape[-1])}
    return xr.DataArray(counts, dict([*axes.items()][-counts.ndim :]))


def from_prior(rng, size, n_years, n_ages, max_age):
    """The manual's equations under the default priors, with the oldest class pooled."""
    alpha, beta = rng.lognormal(size=(2, size, 1))
    juvenile, adult = rng.uniform(size=(2, size, 1))
    variance, lived = rng.gamma(0.5, 1 / 2, (size, 1)), np.arange(max_age)
    sizes = stats.beta.sf(lived / max_age, alpha, beta) * (1 - adult) ** lived
    shares = np.add.reduceat(sizes, np.arange(n_ages), axis=1) / sizes.sum(axis=1, keepdims=True)
    effects = rng.normal(size=(size, n_years, n_ages)) * np.sqrt(variance)[..., None]
    chance = np.where(np.arange(n_ages) == 0, juvenile, adult)[:, None]
    killed = special.expit(special.logit(shares)[:, None] + effects) * chance / (1 - chance)
    truth = dict(zip(RATES, (alpha, beta, juvenile, adult), strict=True))
    truth |= {"year_variance": variance, "age_distribution": shares, "year_effect": effects}
    return truth, killed / killed.sum(axis=-1, keepdims=True)


def test_log_survivorship_and_its_slopes_equal_scipys():
    x = np.arange(30) / 30
    for alpha, beta in [(0.05, 0.1), (1, 3), (0.5, 0.5), (40, 2), (3, 150), (300, 300)]:
        value, *slopes = kernels.log_survivorship(x, alpha, beta)
        np.testing.assert_allclose(value, stats.beta.logsf(x, alpha, beta), 1e-9, 1e-13)
        for slope, step in zip(slopes, 1e-6 * np.diag([alpha, beta]), strict=True):
            up, down = (stats.beta.logsf(x, *([alpha, beta] + way * step)) for way in (1, -1))
            np.testing.assert_allclose(slope, (up - down) / (2 * step.sum()), 1e-5, 1e-8)


NESTED = eb.Prior("LogNormal", mu=eb.Prior("Normal", mu=0, sigma=1), sigma=0.5)
ONE = [[9, 14, 6, 3, 0], [4, np.nan, 7, 1, 2], [300, 410, 150, 90, 70]]


@pytest.mark.parametrize(
    ("counts", "options", "bent"),
    [
        (ONE, {"variant": "published"}, True),
        (
            [ONE, [[1, 5, 2, 0, 1], [np.nan] * 5, [20, 11, 9, 4, 6]]],
            {"variance": "by_age", "juvenile_classes": 2, "plus_group": True, "max_age": 9}
            | {"growth_rate": {"A": 1.1, "B": 0.9}, "priors": {"survivorship_beta": NESTED}},
            True,
        ),
        (ONE, {"priors": {"adult_harvest": eb.Prior("Uniform", lower=0.1, upper=0.4)}}, False),
    ],
)
def test_the_density_is_the_graphs_with_its_jacobian_and_gradient(counts, options, bent):
    model = eb.Harvest(table(counts), **options)
    target, graph, rng = (
        joint_target(model.data, model.priors),
        model.graph,
        np.random.default_rng(1),
    )
    target.compile()
    assert (target.reparameterisation is not None) == bent
    on_graph, counts = graph.compile_logp(mode="FAST_COMPILE"), model.data.counts.to_numpy()
    own, totals = target.compiled_logp.n_latent, np.nansum(counts, axis=-1).ravel()
    rest = [one for one in graph.value_vars if one.name != "year_effect"]

    def image(position):
        """The graph's values, and for each year the log of the total that its level expects."""
        moved, drawn = target.base_position(position), target.variables(position)
        shares, effects = drawn["age_distribution"], drawn["year_effect"]
        rates = (drawn[name][..., None] for name in RATES[2:])
        chance = np.where(model.data.classes.juvenile, *rates)
        killed = (chance / (1 - model.data.odds * chance))[..., None, :]
        data = target.compiled_logp.years.reshape(*effects.shape[:-1], 3, -1)
        sd = np.sqrt(drawn["year_variance"]).reshape(*effects.shape[:-2], 1, -1)
        weight = 1 / (1 / data[..., 2, :].clip(1e-300) + ((1 - shares[..., None, :]) * sd) ** 2)
        gap = data[..., 1, :] - np.log(shares[..., None, :] * killed)
        z = moved[:own].reshape(*effects.shape[:-1], -1)[..., -1]
        level = (weight * gap).sum(-1) / weight.sum(-1) + z / np.sqrt(weight.sum(-1))
        yearly = special.expit(special.logit(shares)[..., None, :] + effects) * killed
        with np.errstate(divide="ignore"):
            expected = level + np.log((yearly * (data[..., 2, :] > 0)).sum(-1))
        return np.concatenate(
            [effects.ravel(), np.where(totals, expected.ravel(), z.ravel()), moved[own:]]
        )

    gaps = []
    for _ in range(3):
        position = target.centre + 0.5 * rng.normal(size=len(target.centre))
        logp, gradient = target(position)
        steps = 1e-5 * np.eye(len(position))
        slopes = [(target(position + h)[0] - target(position - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)

        jacobian = [(image(position + h) - image(position - h)) / 2e-5 for h in steps]
        effects, levels, others = np.split(image(position), [counts.size, own])
        start = graph.initial_point()
        parts = np.split(others, np.cumsum([start[one.name].size for one in rest]))
        point = {"year_effect": effects} | {o.name: p for o, p in zip(rest, parts, strict=False)}
        point = {name: value.reshape(start[name].shape) for name, value in point.items()}
        auxiliary = np.where(totals, totals * levels - np.exp(levels), -(levels**2) / 2).sum()
        gaps.append(logp - on_graph(point) - auxiliary - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4


@pytest.fixture(scope="module")
def tiny():
    counts = table([[3, 5, 2, 3], [4, 2, np.nan, 1]])
    return eb.Harvest(counts, plus_group=True, max_age=6).fit(seed=1, draws=2000, progressbar=False)


def test_draws_match_importance_sampling_from_the_prior(tiny):
    counts = tiny.model.data.counts.to_numpy()[0]
    truth, chances = from_prior(np.random.default_rng(1), 400_000, 2, 4, 6)
    chances = np.where(np.isnan(counts), 0, chances)
    chances /= chances.sum(axis=-1, keepdims=True)
    weights = np.exp(special.xlogy(np.nan_to_num(counts), chances).sum(axis=(1, 2)))
    weights /= weights.sum()
    for name, values in truth.items():
        draws = tiny.idata["posterior"][name].to_numpy().reshape(4, 2000, -1)
        for n, column in enumerate(values.reshape(len(weights), -1).T):
            for power in (1, 2):
                exact = np.arctan(column) ** power
                error = np.linalg.norm(weights * (exact - weights @ exact))
                assert_mean(np.arctan(draws[..., n]) ** power, weights @ exact, error, name)


def test_a_years_likelihood_has_its_effects_integrated_out(tiny):
    found = tiny.log_likelihood(thin=400)["log_likelihood"]["count"].to_numpy().reshape(-1, 2)
    one, rng = tiny.populations[0], np.random.default_rng(2)
    for draw, values in zip(range(0, 8000, 400), found, strict=True):
        effects = rng.normal(0, np.sqrt(one.variance[draw]), (50_000, 4))
        killed = special.expit(special.logit(one.shares[draw]) + effects) / (
            1 / one.harvest_probability[draw] - 1
        )
        for counts, known, value in zip(one.counts, one.known, values, strict=True):
            chances = killed[:, known] / killed[:, known].sum(axis=1, keepdims=True)
            plain = stats.multinomial.pmf(counts[known], counts[known].sum(), chances).mean()
            assert value == pytest.approx(np.log(plain), abs=0.05)


@replicate_counts(25, 500)
def test_simulation_based_calibration(replicates):
    rng, ranks = np.random.default_rng(3), []
    truth, chances = from_prior(rng, replicates, 3, 5, 7)
    for n, counts in enumerate(rng.multinomial(60, chances)):
        target = eb.Harvest(table(counts), plus_group=True, max_age=7).nuts_target()
        draws = nuts_draws(target, n, tune=200, draws=400, target_accept=0.92)
        first = {name: values.reshape(400, -1)[::8, 0] for name, values in draws.items()}
        ranks.append([rank(values[n].flat[0], first[name], rng) for name, values in truth.items()])
    assert_uniform(ranks)
