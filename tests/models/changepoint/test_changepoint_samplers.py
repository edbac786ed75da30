"""The three proofs of the network's Gibbs sampler, and those of the change points'."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import envbayes as eb
from envbayes.models.changepoint import graph
from envbayes.models.changepoint.prediction.readings import departures
from envbayes.models.changepoint.sampler import chains, kernels
from envbayes.models.changepoint.sampler.change_sampler import ChangeSampler
from envbayes.models.changepoint.sampler.scalars import ScalarSampler
from helpers import assert_mean, assert_uniform, rank, replicate_counts

pytestmark = pytest.mark.slow

# Two short seasons a year, with a break between the years.
SEASONS = {"early": ("01-01", "01-12"), "late": ("01-13", "01-24")}
DAYS = pd.DatetimeIndex([f"{year}-01-{day}" for year in (2001, 2002) for day in range(1, 25)])
STATIONS = pd.DataFrame(
    {"station": [*"abcde"], "x": [0, 1, 3, 4, 6.5], "y": [0, 2, 1, 3, 1], "type": [*"ruruu"]}
)
PRIORS = {
    "spatial_dependence": eb.Prior("Beta", alpha=4, beta=3),
    "partial_autocorrelation": eb.Prior("Uniform", lower=[0, -0.4], upper=[0.7, 0.3]),
    "noise_scale": eb.Prior("LogNormal", mu=-1, sigma=0.3),
    "degrees_of_freedom": eb.Prior("Gamma", alpha=8, beta=1.5),
    "level_sd": 1,
    "cycle_sd": eb.Prior("Gamma", alpha=10, beta=30),
    "type_sd": 0.5,
    "station_sd": eb.Prior("Gamma", alpha=4, beta=10),
}
SEEN = np.random.default_rng(0).random((48, 5)) > 0.2
SEEN[:12, 0] = SEEN[24:36, 3:] = SEEN[40] = False
SEEN[[0, -1], 1] = SEEN[24, 3] = True


def tiny(values):
    readings = xr.DataArray(np.where(SEEN, values, np.nan), {"time": DAYS, "station": [*"abcde"]})
    options = {"treatment": ["d", "e"], "seasons": SEASONS, "order": 2, "n_neighbours": 2}
    model = eb.ChangePoint(readings, STATIONS, priors=PRIORS, **options)
    model.data = replace(model.data, centre=0.0)  # so that no prior depends on the data
    return model


def from_prior(network, rng):
    first, second = rng.uniform([0, -0.4], [0.7, 0.3])
    cycle_sd, station_sd = rng.gamma(10, 1 / 30), rng.gamma(4, 1 / 10)
    truth = {
        "spatial_dependence": rng.beta(4, 3),
        "autoregression": np.array([first * (1 - second), second]),
        "noise_scale": rng.lognormal(-1, 0.3, 2),
        "degrees_of_freedom": rng.gamma(8, 1 / 1.5),
        "cycle_sd": cycle_sd,
        "station_sd": station_sd,
        "level": rng.normal(0, 1, (2, 4)),
        "sine": rng.normal(0, cycle_sd, (2, 4)),
        "cosine": rng.normal(0, cycle_sd, (2, 2)),
        "type_effect": rng.normal(0, 0.5, 2),
        "station_effect": rng.normal(0, station_sd, 5),
    }
    errors = (
        rng.standard_t(truth["degrees_of_freedom"], SEEN.shape)
        * truth["noise_scale"][network.area_index]
    )
    dependence = truth["spatial_dependence"], truth["autoregression"], np.arange(48) % 24
    return truth, graph.daily_mean(network, truth) + departures(
        errors, network.weights, *dependence
    )


@pytest.fixture(scope="module")
def model():
    blank = tiny(np.arange(240.0).reshape(48, 5))
    return tiny(from_prior(blank.data, np.random.default_rng(1))[1])


def test_every_conditional_is_the_graphs(model):
    step, rng, network = model.steps()[0], np.random.default_rng(2), model.data
    on_graph = model.graph.compile_logp(mode="FAST_COMPILE")
    step.load(point := chains.initial_point(step, rng) | {"station_effect": rng.normal(size=5)})

    def gain(likelihood, names):
        """Of a move in those parameters: by the step, and by the graph."""
        other = step.position.copy()
        for name in names:
            other[step.prior_logp.coordinates(name)] += 0.1
        logps = [
            step.prior_logp.logp(v) + likelihood(step.params(v)) for v in (step.position, other)
        ]
        return logps[1] - logps[0], on_graph(point | step.prior_logp.point(other)) - on_graph(point)

    assert np.subtract(
        *gain(step.noise_logp, ["noise_scale", "degrees_of_freedom"])
    ) == pytest.approx(0, abs=1e-6)
    assert np.subtract(*gain(step.coefficients_logp, ["cycle_sd", "station_sd"])) == pytest.approx(
        0, abs=1e-6
    )

    # With huge degrees of freedom, the graph is normal with the precisions given here.
    point["degrees_of_freedom_log__"] = np.array(20.0)
    step.load(point)
    step.precisions[:] = step.params()["noise_scale"][network.area_index] ** -2
    moved = ["spatial_dependence", "partial_autocorrelation"]
    assert np.subtract(*gain(step.dependence_logp(), moved)) == pytest.approx(0, abs=1e-3)

    (gram, score), change = (
        step.normal_equations(step.rho),
        rng.normal(0, 0.2, len(step.coefficients)),
    )
    before = step.coefficients_logp(step.params())
    step.move_coefficients(change)
    terms = step.named_coefficients()
    y = step.z + graph.daily_mean(network, terms)
    np.testing.assert_allclose(y[SEEN], network.y[SEEN])
    assert not np.allclose(y[~SEEN], point["missing"])
    by_step = (
        score @ change - change @ gram @ change / 2 + step.coefficients_logp(step.params()) - before
    )
    assert by_step == pytest.approx(
        on_graph(point | terms | {"missing": y[~SEEN]}) - on_graph(point), abs=1e-3
    )


@pytest.mark.parametrize("nu", [0.5, 6.0])
def test_precisions_are_gamma(nu):
    errors, drawn = np.full((20_000, 1), 0.7), np.empty((20_000, 1))
    kernels.draw_precisions(errors, np.array([0.4]), nu, np.random.default_rng(1), drawn)
    exact = stats.gamma((nu + 1) / 2, scale=2 / (nu * 0.16 + 0.49))
    assert stats.kstest(drawn.ravel(), exact.cdf).pvalue > 0.001


@pytest.mark.validation
def test_pm_sample_with_the_step_agrees_with_nuts(model):
    settings = {"model": model.graph, "random_seed": 1, "quiet": True, "cores": 1, "chains": 2}
    ours = pm.sample(2500, tune=100, step=model.steps(), **settings)["posterior"]
    theirs = pm.sample(1500, nuts_sampler="nutpie", **settings)["posterior"]
    for name, draws in ours.data_vars.items():
        both = [run.to_numpy().reshape(2, run.shape[1], -1) for run in (draws, theirs[name])]
        for at in range(0, both[0].shape[-1], 9 if name == "missing" else 1):
            gibbs, other = (values[..., at] for values in both)
            for shape in (np.positive, lambda x, centre=other.mean(): abs(x - centre)):  # noqa: B008
                error = array_stats.mcse(shape(other), method="mean")
                assert_mean(shape(gibbs), shape(other).mean(), error, f"{name}[{at}]")


@replicate_counts(25, 200)
def test_simulation_based_calibration(model, replicates):
    rng, ranks = np.random.default_rng(3), []
    for seed in range(replicates):
        truth, values = from_prior(model.data, rng)
        draws = chains.run_chain(tiny(values).steps()[0], 40, 150, 1, seed).posterior
        last = {name: chain.reshape(150, -1)[::5, -1] for name, chain in draws.items()}
        ranks.append([rank(np.ravel(value)[-1], last[name], rng) for name, value in truth.items()])
    assert_uniform(ranks)


PERIODS = pd.DataFrame(
    {"season": pd.Categorical([*"ababb"]), "number": [0, 1, 2, 3, 5]}, [*"vwxyz"]
)
COVARIANCE = 0.02 * np.eye(5) + 0.005
CHANGES = {
    "change_probability": eb.Prior("Beta", alpha=2, beta=6),
    "odd_season_probability": 0.1,
    "shift_sd": 0.8,
    "drift_sd": eb.Prior("HalfNormal", sigma=0.2),
    "drift_correlation": 0.6,
}


def test_change_points_match_enumeration_over_their_graph():
    difference = np.array([-0.4, -0.3, 0.1, 0.4, 0.3])
    series = ChangeSampler(difference, COVARIANCE, PERIODS, 2.0)
    model = graph.build_change_graph(difference, COVARIANCE, PERIODS, 2.0, CHANGES)
    on_graph = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    states = np.array([*itertools.product([False, True], repeat=9)])
    sds = stats.halfnorm(scale=0.2).ppf((np.arange(30) + 0.5) / 30)
    evidence = np.array(
        [[series.log_evidence(on, np.array([0, 0, 0.8, sd, 0.6])) for sd in sds] for on in states]
    )
    for n, k in [(0, 3), (77, 20), (300, 9)]:
        point = {
            "change": states[n, :4] * 1,
            "odd": states[n, 4:] * 1,
            "drift_sd_log__": np.log(sds[k]),
        }
        expected = on_graph(point | {"change_probability_logodds__": 0.0})
        assert evidence[n, k] - 2.5 * np.log(2 * np.pi) == pytest.approx(expected)

    steps, odd = states[:, :4].sum(axis=1), states[:, 4:].sum(axis=1)
    prior = stats.betabinom(4, 2, 6).pmf(steps) / np.array([1, 4, 6, 4, 1])[steps] / 9.0**odd
    weights = prior[:, None] * np.exp(evidence)
    weights /= weights.sum()
    values, _, sizes = series.run_chain(CHANGES, 4000, 1)
    for k, exact in enumerate(weights.sum(axis=1) @ states):
        assert_mean(sizes[:, k] != 0, exact, label=k)
    assert_mean(values[:, 3], weights.sum(axis=0) @ sds, 0.001)
    assert_mean(values[:, 0], weights.sum(axis=1) @ (2 + steps) / 12)


@pytest.mark.validation
def test_change_points_are_calibrated():
    rng, ranks, number = np.random.default_rng(4), [], PERIODS.number.to_numpy()
    for seed in range(100):
        probability, sd, baseline = rng.beta(2, 6), abs(rng.normal(0, 0.2)), rng.normal(0, 2, 2)
        sizes = rng.normal(0, 0.8, 9) * (rng.random(9) < np.repeat([probability, 0.1], [4, 5]))
        noise = COVARIANCE + sd**2 * 0.6 ** abs(number - number[:, None])
        mean = baseline[PERIODS.season.cat.codes] + np.append(0, sizes[:4].cumsum()) + sizes[4:]
        series = ChangeSampler(rng.multivariate_normal(mean, noise), COVARIANCE, PERIODS, 2.0)
        values, baselines, drawn = (part[::3] for part in series.run_chain(CHANGES, 90, seed))
        pairs = [(probability, values[:, 0]), (sd, values[:, 3]), (baseline[0], baselines[:, 0])]
        ranks.append([rank(*pair, rng) for pair in [*pairs, (sizes[1], drawn[:, 1])]])
    assert_uniform(ranks)


def test_the_overshooting_move_keeps_a_skewed_density():
    mover, rng, draws = ScalarSampler(0.85), np.random.default_rng(5), [1.0]
    mover.anchor, mover.width, mover.acceptance = 1.5, 1.0, 1.0

    def logp(x):
        return 6 * x - np.exp(x)

    for _ in range(20_000):
        draws.append(mover.move(draws[-1], logp(draws[-1]), logp, False, rng)[0])
    assert_mean(np.exp(draws), 6)
    assert_mean((np.exp(draws) - 6) ** 2, 6)
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] < -0.3
