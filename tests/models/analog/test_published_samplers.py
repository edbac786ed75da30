"""The paper's model: its densities, its draws against an outside reference, and calibration."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, special, stats

import envbayes as eb
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.analog import simulate
from envbayes.models.analog.published import density_kernels, process, update_kernels
from helpers import assert_mean, assert_uniform, rank, replicate_counts

pytestmark = pytest.mark.slow

PRIORS = {
    "n_lags": eb.Prior("DiscreteUniform", lower=10, upper=12),
    "n_analogs": eb.Prior("Categorical", p=[0, 0.2, 0.3, 0.5]),
    "bandwidth": eb.Prior("LogNormal", mu=-2.5, sigma=1.5),
    "process_variance": eb.Prior("Gamma", alpha=12, beta=2),
}


def truncated_location(mean, sd):
    """The paper's max(h, epsilon), from SciPy's truncated normal alone."""
    locations = np.linspace(0, 60, 6001)
    means = stats.truncnorm.mean(-locations, np.inf, locations)
    return np.maximum(sd * np.interp(mean / sd, means, locations), 1e-6)


@pytest.fixture(scope="module")
def tiny():
    """Four years of low counts at six sites, where a normal approximation is poor."""
    example = simulate(n_sites=6, n_years=4, grid_shape=(3, 4), missing=0.1, seed=5)
    counts = example.counts.assign(count=example.counts["count"] // 5)
    return eb.AnalogForecast(
        counts, example.forcing, variant="calibrated", n_basis=2, n_eofs=2, priors=PRIORS
    )


@pytest.fixture(scope="module", params=["poisson", "zero_inflated_negative_binomial"])
def graph_case(request, build, example):
    """The graph's log density, the steps, and points that reach every branch of the kernels."""
    rng = np.random.default_rng(0)
    counts = example.counts.assign(effort=rng.uniform(0.5, 2, len(example.counts)))
    counts["count"] //= 6
    model = build(counts, variant="calibrated", family=request.param, priors=PRIORS)
    points = [
        {value.name: np.array(rng.normal(-1)) for value in model.graph.value_vars}
        | {
            "n_lags": np.array(rng.integers(10, 13)),
            "n_analogs": np.array(rng.integers(1, 4)),
            "bandwidth_log__": np.array(rng.normal(-3)),
            "process_variance_log__": np.array(log_variance),
            "coefficients_log__": rng.normal(1, 1, (len(model.split.times), 3)),
        }
        for log_variance in (-3.0, 0.0, 2.0, 5.0)
    ]
    return model.graph, model.graph.compile_logp(mode="FAST_COMPILE"), model.steps(), points


def test_grid_and_scalar_densities_differ_as_the_graphs_do(graph_case):
    _, logp, (*scalars, bandwidth, grid, _), points = graph_case
    for point in points:
        first, second = grid.grids
        exact = [
            [logp(point | {first: np.array(a), second: np.array(b)}) for b in grid.grids[second]]
            for a in grid.grids[first]
        ]
        assert np.ptp(grid.log_weights(point) - exact) < 1e-6

        for step in scalars:
            moved = point | {step.vars[0].name: point[step.vars[0].name] + 0.7}
            change = step.logp(moved) - step.logp(point)
            assert change == pytest.approx(logp(moved) - logp(point), abs=1e-6)

        moved = point | {"bandwidth_log__": point["bandwidth_log__"] + 0.7}
        before, after = (
            special.logsumexp([logp(at | {"n_analogs": np.array(m)}) for m in (1, 2, 3)])
            for at in (point, moved)
        )
        change = bandwidth.logp(moved) - bandwidth.logp(point)
        assert change == pytest.approx(after - before, abs=1e-6)


@pytest.mark.parametrize("jump", [0.05, 1.0])
def test_coefficient_densities_and_gradients_are_the_graphs(graph_case, jump):
    graph, logp, (*_, step), points = graph_case
    gradient_of = graph.compile_dlogp([graph["coefficients"]], mode="FAST_COMPILE")
    for t, point in enumerate(points):
        old, weights, sd = step.conditions(point)
        new = old.copy()
        new[t] *= np.exp(jump * np.array([1, -1, 0.5]))
        arguments = old, density_kernels.analog_means(weights, old), weights, sd
        before, after = (
            density_kernels.year_terms(step.survey, t, x[t], *arguments) for x in (old, new)
        )
        change = (
            density_kernels.log_likelihood_change(step.survey, t, before[0], after[0])
            + after[1]
            - before[1]
        )
        moved = point | {"coefficients_log__": np.log(new)}
        jacobian = np.log(new / old).sum()
        assert change + jacobian == pytest.approx(logp(moved) - logp(point), abs=1e-6)
        exact = gradient_of(moved).reshape(new.shape)[t]
        np.testing.assert_allclose(after[2] * new[t] + 1, exact, rtol=1e-5, atol=1e-5)


def test_split_hmc_conserves_energy_as_its_steps_shrink(graph_case):
    _, _, (*_, step), points = graph_case
    state, weights, sd = step.conditions(points[2])
    arguments = step.survey, weights, sd, step.approximate(state, weights, sd)
    sizes, n_steps = np.full(len(state), 1e-4), np.full(len(state), 2000)
    moved, acceptance = update_kernels.hmc_sweep(
        state, *arguments, sizes, n_steps, np.random.default_rng(0)
    )
    assert (moved != state).all()
    assert acceptance.min() > 0.99


def test_n_analogs_is_redrawn_straight_after_it_is_summed_out(tiny):
    model = tiny.with_priors(process_variance=eb.Prior("HalfNormal", sigma=eb.Prior("HalfNormal")))
    order = [step.vars[0].name for step in model.steps()]
    assert order[2] == "bandwidth_log__"
    assert order[3] in ("n_lags", "n_analogs")


@pytest.fixture(scope="module")
def reference(tiny):
    """Weighted posterior draws by importance sampling, sharing no density code with the model."""
    rng, n = np.random.default_rng(0), 400_000
    draws = {
        "n_lags": rng.integers(10, 13, n),
        "n_analogs": rng.choice(4, n, p=[0, 0.2, 0.3, 0.5]),
        "bandwidth": rng.lognormal(-2.5, 1.5, n),
        "process_variance": rng.gamma(12, 1 / 2, n),
    }
    # Each year's coefficients come from its likelihood alone, on a fine grid.
    width = 0.02
    axis = np.arange(width / 2, 16, width)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    intensity = tiny.prepared.offset.values + cells @ tiny.prepared.basis.values.T
    beta = np.empty((n, 4, 2))
    for t, counts in enumerate(tiny.split.training.values.T):
        likelihood = special.softmax(np.nansum(stats.poisson.logpmf(counts, intensity), axis=1))
        beta[:, t] = rng.choice(cells, n, p=likelihood) + rng.uniform(-width / 2, width / 2, (n, 2))

    distances = np.concatenate([tiny.search.distances(year) for year in tiny.split.times], axis=1)
    distances = np.where(np.eye(4), np.inf, distances)[draws["n_lags"] - 10]
    near = distances.argsort().argsort() < draws["n_analogs"][:, None, None]
    logits = np.where(near, -distances / (2 * draws["bandwidth"][:, None, None]), -np.inf)
    sd = np.sqrt(draws["process_variance"])[:, None, None]
    location = truncated_location(special.softmax(logits, axis=2) @ beta, sd)
    logp = stats.norm.logpdf(beta, location, sd) - special.log_ndtr(location / sd)
    return draws | {"coefficients": beta}, special.softmax(logp.sum(axis=(1, 2)))


def summaries(draws):
    beta, log_bandwidth = draws["coefficients"], np.log(draws["bandwidth"])
    yield from ((name, draws[name]) for name in ("n_lags", "n_analogs", "process_variance"))
    yield "bandwidth", log_bandwidth
    yield "bandwidth with n_analogs", (log_bandwidth + 2.5) * (draws["n_analogs"] - 2)
    yield "variance with n_analogs", (draws["process_variance"] - 6) * (draws["n_analogs"] - 2)
    for t, j in np.ndindex(4, 2):
        yield f"coefficient {t} {j}", beta[..., t, j]
        yield f"log coefficient {t} {j}", np.log(beta[..., t, j])
        yield f"product {t} {j}", beta[..., t, j] * beta[..., t - 1, j]


@pytest.mark.parametrize("draws", [4000, 100_000])
@pytest.mark.parametrize("method", ["hmc", "metropolis"])
@pytest.mark.validation
def test_draws_match_importance_sampling(tiny, reference, method, draws):
    model, sampler = tiny.with_options(method=method), Sampler(seed=1, draws=draws, tune=300)
    posterior = sample(model.graph, model.steps(), None, sampler, False).posterior
    found = summaries({name: values.values for name, values in posterior.items()})
    exact, weights = reference
    assert 1 / (weights**2).sum() > 10_000
    for (label, values), (_, truth) in zip(found, summaries(exact), strict=True):
        mean = weights @ truth
        assert_mean(values, mean, np.linalg.norm(weights * (truth - mean)), label)


@replicate_counts()
@pytest.mark.parametrize("kernel", ["surrogate", "hmc", "metropolis"])
def test_calibration_of_each_coefficient_kernel(tiny, kernel, replicates):
    """The whole process stage is not generative, but a year that is nobody's analog is."""
    rng, step = np.random.default_rng(1), tiny.steps()[-1]
    weights, sd = np.array([[0, 1.0], [0, 0]]), 1.5
    analog = np.array([0.3, 3.0])
    location = truncated_location(analog, sd)
    basis, offset = step.survey.basis, step.survey.offset
    ranks = []
    for _ in range(replicates):
        truth = stats.truncnorm.rvs(-location / sd, np.inf, location, sd, random_state=rng)
        counts = np.tile(rng.poisson(offset + truth @ basis).astype(float), (2, 1))
        ones = np.ones_like(counts)
        step.survey = survey = density_kernels.Survey(
            counts, ones, ones, basis, offset, np.empty((2, 0)), 0.0
        )
        state, draws = np.array([[1.0, 1.0], analog]), []
        normal = step.approximate(np.array([[2.0, 3.0], analog]), weights, sd)
        sweep, settings = {
            "surrogate": (update_kernels.surrogate_sweep, (normal,)),
            "hmc": (update_kernels.hmc_sweep, (normal, np.full(2, 0.5), np.full(2, 3))),
            "metropolis": (update_kernels.metropolis_sweep, (np.ones((2, 2)),)),
        }[kernel]
        for _ in range(400):
            # Year 0 moves first, so it always sees the analog that is held fixed.
            state[0] = sweep(state, survey, weights, sd, *settings, rng)[0][0]
            draws.append(state[0].copy())
        kept = np.array(draws[59::20])
        ranks.append([rank(truth @ w, kept @ w, rng) for w in ([1, 0], [0, 1], [1, 1])])
    assert_uniform(ranks)


@pytest.mark.parametrize("mean", [1e-4, 0.02, 0.5, 3.0, 40.0])
def test_process_noise_keeps_its_mean(mean):
    draws = process.draw_coefficients(np.full(20_000, mean), 1.5, np.random.default_rng(0))
    assert draws.min() >= 0
    assert_mean(draws, mean)


@pytest.mark.parametrize("mean", [0.1, 0.8, 2.0, 9.0])
def test_bias_correction(mean):
    exact = optimize.brentq(lambda x: stats.truncnorm.mean(-x, np.inf, x) - mean, -20, 20)
    assert process.location_for(np.array(mean)) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("context", [None, pytest.param("spawn", marks=pytest.mark.validation)])
def test_cores_and_start_method_do_not_change_the_draws(tiny, context):
    run = {"model": tiny.graph, "step": tiny.steps(), "tune": 40, "chains": 2, "random_seed": 1}
    run |= {"quiet": True, "compute_convergence_checks": False}
    alone, apart = pm.sample(40, cores=1, **run), pm.sample(40, cores=2, mp_ctx=context, **run)
    xr.testing.assert_equal(alone.posterior.dataset, apart.posterior.dataset)
