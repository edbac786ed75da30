"""The memory variant's proofs: densities, draws against an outside reference, and calibration."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from scipy import special, stats

import envbayes as eb
from envbayes.inference.core.support import INTERPRETED
from envbayes.models.analog import simulate
from envbayes.models.analog.data.history import Basis, History
from envbayes.models.analog.sampler.approximation_kernels import marginal_logp, residual_grad
from envbayes.models.analog.sampler.density import Density
from envbayes.models.analog.sampler.process_kernels import process_logp
from helpers import assert_mean, assert_uniform, rank, replicate_counts

pytestmark = pytest.mark.slow

P = eb.Prior
PRIORS = {
    "n_lags": P("DiscreteUniform", lower=10, upper=12),
    "n_analogs": P("Categorical", p=[0, 0.2, 0.3, 0.5]),
    "bandwidth": P("LogNormal", mu=-1.5, sigma=1),
    "process_variance": P("Gamma", alpha=4, beta=20),
    "common_variance": P("Gamma", alpha=4, beta=20),
    "dispersion_linear": P("Gamma", alpha=2, beta=4),
    "dispersion_quadratic": P("Gamma", alpha=2, beta=20),
}


def prior_draws(n, rng):
    return {
        "n_lags": rng.integers(10, 13, n),
        "n_analogs": rng.choice(4, n, p=[0, 0.2, 0.3, 0.5]),
        "basis_index": rng.integers(2, size=n),
        "bandwidth": rng.lognormal(-1.5, 1, n),
        "process_variance": rng.gamma(4, 1 / 20, n),
        "common_variance": rng.gamma(4, 1 / 20, n),
        "dispersion_linear": rng.gamma(2, 1 / 4, n),
        "dispersion_quadratic": rng.gamma(2, 1 / 20, n),
        "smoothness": rng.lognormal(0, 0.5, n),
        "level_shrinkage": rng.lognormal(-1, 2, n),
    } | {name: rng.random(n) for name in ("analog_weight", "persistence", "level_decay")}


@pytest.fixture(scope="module")
def tiny():
    """Five years of low counts at four sites, where a normal approximation is poor."""
    example = simulate(n_sites=4, n_years=5, grid_shape=(3, 4), missing=0, seed=5)
    counts = example.counts.assign(count=example.counts["count"] // 8)
    counts.loc[7, "count"] = np.nan
    model = eb.AnalogForecast(counts, example.forcing, n_basis=3, n_eofs=2, priors=PRIORS)
    model.prepared["is_forced"][:] = [True, True, False]
    return model


def run_the_model(model, n, rng, generate):
    """The equations of the manual, in plain NumPy, through the training years and the target.

    Counts are generated, or else the observed ones are scored. Returns the draws, with the counts,
    their log-likelihood and the target's mean.
    """
    draws, prepared = prior_draws(n, rng), model.prepared
    p = {name: values[:, None] for name, values in draws.items()}
    basis, site_weight = prepared.basis.values, prepared.site_weight.values
    common = prepared.is_common.values
    smooth = ~common * prepared.spectrum.values ** p["smoothness"]
    variances = p["process_variance"] * smooth / smooth.sum(axis=1, keepdims=True)
    variances += common * p["common_variance"] * prepared.spectrum.values

    def project(field):
        return (field * site_weight) @ basis

    years, row = (
        [*model.data.times, model.target],
        3 * draws["basis_index"] + draws["n_lags"] - 10,
    )
    weights, remoteness = [np.zeros((n, 0))], [np.ones((n, 1))]
    for t in range(1, len(years)):
        distances = model.search.distances(years[t])[row, 0, :t]
        near = distances.argsort().argsort() < p["n_analogs"]
        weights.append(special.softmax(np.where(near, -distances / 2 / p["bandwidth"], -np.inf), 1))
        remoteness.append((weights[-1] * distances).sum(axis=1, keepdims=True) + 1e-4)
    usual = np.average(remoteness[:-1], axis=0, weights=range(len(years) - 1))

    observed = np.vstack([model.split.training.values.T, np.full(len(basis), np.nan)])
    counts, fields, anomaly, logp = [np.tile(observed[0], (n, 1))], [], 0, 0
    recent, visits = counts[0], np.ones((n, len(basis)))
    for t, (weight, remote) in enumerate(zip(weights, remoteness, strict=True)):
        overall = (recent.sum(axis=1, keepdims=True) + 0.5) / visits.sum(axis=1, keepdims=True)
        level = (recent + p["level_shrinkage"] * overall) / (visits + p["level_shrinkage"])
        share = (t > 0) * prepared.is_forced.values * p["analog_weight"] ** (remote / usual)
        kept = (t > 0) * p["persistence"]
        scale = (1 - kept**2) * (1 + share**2 * (remote - 1)) * (1 + 1 / (t + 1))
        anomaly = rng.normal(kept * anomaly, np.sqrt(scale * variances))
        analog = sum(weight[:, [s]] * field for s, field in enumerate(fields))
        memory = project(np.log(level) - variances @ basis.T**2 / 2)
        fields.append((1 - share) * memory + share * analog + anomaly)

        mean = level * np.exp((fields[-1] - project(np.log(level))) @ basis.T)
        n_seen = np.isfinite(counts).sum(axis=0)
        plain = (np.nansum(counts, axis=0) + 0.5) / n_seen
        ratio = (1 + p["dispersion_linear"] + p["dispersion_quadratic"] * plain) * (1 + 1 / n_seen)
        size = plain / (ratio - 1)
        law, seen = stats.nbinom(size, size / (size + mean)), np.isfinite(observed[t + 1])
        drawn = law.rvs(random_state=rng)
        new = np.where(seen, drawn, np.nan) if generate else np.tile(observed[t + 1], (n, 1))
        logp += np.nansum(law.logpmf(new), axis=1)
        counts.append(new)
        recent = np.where(seen, p["level_decay"] * recent + new, recent)
        visits = np.where(seen, p["level_decay"] * visits + 1, visits)
    draws |= {"coefficients": np.stack(fields[:-1], axis=1), "forecast": drawn}
    return draws, np.stack(counts[1:-1], axis=1), logp


@pytest.fixture(scope="module", params=["negative_binomial", "zero_inflated_poisson"])
def graph_case(request, build, example):
    """A model with effort, late sites and a missing year, and points far from each other."""
    rng = np.random.default_rng(0)
    counts = example.counts.assign(effort=rng.uniform(0.5, 2, len(example.counts)))
    counts["count"] //= 6
    counts = counts.query("time != 2006 and (time > 2004 or site > 'S005')")
    priors = {name: PRIORS[name] for name in ("n_lags", "n_analogs")}
    model = build(counts, n_basis=7, family=request.param, priors=priors)
    start = make_initial_point_fn(model=model.graph, overrides=model.starts(1, rng)[0])(0)
    points = [
        {
            name: value + rng.normal(0, 0.3, value.shape) if value.dtype.kind == "f" else value
            for name, value in start.items()
        }
        | {"n_lags": np.array(10 + n), "n_analogs": np.array(1 + n), "basis_index": np.array(n % 2)}
        for n in range(3)
    ]
    return model, model.graph.compile_logp(mode=INTERPRETED), points


def test_the_sweeps_densities_differ_as_the_graphs_do(graph_case):
    model, logp, points = graph_case
    (step,) = model.steps()
    states = [step.resume(point) for point in points]
    assert 0 < states[0].process.n_forced < 7
    gaps = [
        state.prior + state.terms - logp(point) for state, point in zip(states, points, strict=True)
    ]
    assert np.ptp(gaps) < 1e-6

    state, direction = states[0], np.random.default_rng(0).normal(size=states[0].white.shape)
    ahead, behind = (step.with_white(state, state.white + h * direction) for h in (1e-5, -1e-5))
    arguments = *step.density.count_args(state.values), state.surrogate, state.normal, state.white
    slope = ((residual_grad(*arguments) - state.white) * direction).sum()
    assert slope == pytest.approx((ahead.terms - behind.terms) / 2e-5, rel=1e-5)


def test_the_subchains_density_is_the_integral_over_the_coefficients(graph_case):
    """For a normal, that is the joint density at any point less the conditional one."""
    model, _, points = graph_case
    (step,) = model.steps()
    state = step.resume(points[0])
    precision, measured = state.surrogate
    joint = process_logp(state.process, state.coefficients)
    joint += (precision * (measured**2 - (state.coefficients - measured) ** 2)).sum() / 2
    conditional = -(state.white**2).sum() / 2 - state.normal.log_jacobian
    params = step.density.params(state.values)
    parts = [
        marginal_logp(step.density.process_data, level, surrogate, params, first)
        for level, surrogate, first in step.guide.parts(state.values, state.surrogate)
    ]
    assert sum(parts) == pytest.approx(joint - conditional, abs=1e-6)


def summaries(draws):
    for name in prior_draws(1, np.random.default_rng(0)):
        yield name, np.log(draws[name]) if name in ("bandwidth", "smoothness") else draws[name]
    x = draws["coefficients"]
    for t, k in np.ndindex(4, 3):
        yield f"coefficient {t} {k}", x[..., t, k]
        yield f"change {t} {k}", np.abs(x[..., t, k] - x[..., t - 1, k])
    yield "weight with change", draws["analog_weight"] * np.abs(x[..., 3, 0] - x[..., 0, 0])
    yield "variance with change", draws["process_variance"] * np.abs(x[..., 3, 2] - x[..., 2, 2])


@pytest.fixture(scope="module")
def reference(tiny):
    """Weighted posterior draws by importance sampling, sharing no density code with the model."""
    draws, _, logp = run_the_model(tiny, 700_000, np.random.default_rng(0), generate=False)
    weights = special.softmax(logp)
    assert 1 / (weights**2).sum() > 3_000
    return draws, weights


@pytest.mark.parametrize("draws", [1500, 25_000])
@pytest.mark.parametrize("method", ["hmc", "metropolis"])
@pytest.mark.validation
def test_draws_and_forecasts_match_importance_sampling(tiny, reference, method, draws):
    model = tiny.with_options(method=method)
    model.prepared = tiny.prepared
    fit = model.fit(
        seed=1, draws=draws * (2 if method == "metropolis" else 1), tune=300, progressbar=False
    )
    exact, weights = reference
    found = [*summaries({name: values.values for name, values in fit.idata.posterior.items()})]
    wanted = [truth for _, truth in summaries(exact)]
    forecast = fit.forecast_draws().values.reshape(4, 4, -1)
    for change in (np.sqrt, lambda counts: counts == 0):
        found += [("forecast", change(one)) for one in (*forecast, forecast.sum(axis=0))]
        wanted += [change(one) for one in (*exact["forecast"].T, exact["forecast"].sum(axis=1))]
    for (label, values), truth in zip(found, wanted, strict=True):
        mean = weights @ truth
        assert_mean(values, mean, np.linalg.norm(weights * (truth - mean)), label)
    assert_mean(forecast.sum(axis=0), fit.forecast()["mean"].sum())


@replicate_counts(20, 400)
@pytest.mark.parametrize("method", ["hmc", "metropolis"])
def test_calibration_by_simulation(tiny, method, replicates):
    """Given the first counts and the basis, the whole model is generative."""
    model, rng = tiny.with_options(method=method), np.random.default_rng(1)
    model.prepared = tiny.prepared
    steps, history, ranks = model.steps(), History.of(model.data), []
    truths, counts, _ = run_the_model(model, replicates, rng, generate=True)
    start = make_initial_point_fn(model=model.graph, overrides=model.starts(1, rng)[0])(0)
    variables = {v.name: model.graph.rvs_to_values[v].name for v in model.graph.free_RVs}
    thin = 3 if method == "hmc" else 25
    for n, simulated in enumerate(counts):
        other = History.build(*history[:2], simulated, history.exposure, *history[-2:])
        holder = steps[0] if method == "hmc" else steps[-1].terms
        holder.density = Density(other, Basis.of(model.prepared), model.search.neighbours)
        point, kept = start, []
        for step in steps:
            step.setup_chain(rng, 80, 0)
        for iteration in range(-80, 19 * thin):
            for step in steps:
                step.tune = iteration < 0
                point, _ = step.step(point)
            if iteration >= 0 and iteration % thin == thin - 1:
                kept.append(point)
        row = []
        for name, key in variables.items():
            values = np.array([point[key] for point in kept])
            back = special.expit if "logodds" in key else np.exp if "_log_" in key else np.asarray
            pick = (..., 2, 1) if name == "coefficients" else ...
            row.append(rank(truths[name][n][pick], back(values)[pick], rng))
        ranks.append(row)
    assert_uniform(ranks)


@pytest.mark.parametrize("context", [None, pytest.param("spawn", marks=pytest.mark.validation)])
def test_cores_and_start_method_do_not_change_the_draws(tiny, context):
    run = {"model": tiny.graph, "step": tiny.steps(), "tune": 60, "chains": 2, "random_seed": 1}
    run |= {"quiet": True, "compute_convergence_checks": False}
    alone, apart = pm.sample(40, cores=1, **run), pm.sample(40, cores=2, mp_ctx=context, **run)
    xr.testing.assert_equal(alone.posterior.dataset, apart.posterior.dataset)
