"""The three proofs of the network's Gibbs sampler."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import envbayes as eb
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.graph.simulation import departures
from envbayes.models.changepoint.prediction.readings import draw_optional_terms
from envbayes.models.changepoint.sampler import band_kernels, chains, kernels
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
    "shared_sd": eb.Prior("Gamma", alpha=6, beta=15),
    "shared_correlation": eb.Prior("Beta", alpha=3, beta=3),
    "station_drift_sd": eb.Prior("Gamma", alpha=4, beta=12),
    "station_drift_correlation": eb.Prior("Uniform", lower=0, upper=1),
    "covariate_sd": eb.Prior("Gamma", alpha=6, beta=15),
}
NO_OPTIONAL_TERMS = {"shared_sd": 0, "station_drift_sd": 0}
WEATHER = pd.DataFrame(
    np.random.default_rng(1).normal(size=(240, 2)) + np.repeat([0, 1, -1, 2], 60)[:, None],
    pd.MultiIndex.from_product([DAYS, STATIONS.station], names=["time", "station"]),
    ["wind", "heat"],
).reset_index()
SEEN = np.random.default_rng(0).random((48, 5)) > 0.2
SEEN[:12, 0] = SEEN[24:36, 3:] = SEEN[40] = False
SEEN[:9, 2] = SEEN[12:21, 2] = SEEN[38:47, 0] = False  # periods with only a few readings
SEEN[[0, -1], 1] = SEEN[24, 3] = True


def tiny(values, **priors):
    readings = xr.DataArray(np.where(SEEN, values, np.nan), {"time": DAYS, "station": [*"abcde"]})
    options = {"treatment": ["d", "e"], "seasons": SEASONS, "order": 2, "n_neighbours": 2}
    options |= {"covariates": WEATHER, "formula": "wind + heat", "priors": PRIORS | priors}
    model = eb.ChangePoint(readings, STATIONS, **options)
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
        "shared_sd": rng.gamma(6, 1 / 15),
        "shared_correlation": rng.beta(3, 3),
        "station_drift_sd": rng.gamma(4, 1 / 12),
        "station_drift_correlation": rng.uniform(),
        "covariate_sd": (covariate_sd := rng.gamma(6, 1 / 15)),
        "covariate_effect": rng.normal(0, covariate_sd, (2, 2)),
    }
    terms = truth | draw_optional_terms(network, truth, rng)
    truth["mean_level"] = daily.mean_level(network, terms)
    errors = (
        rng.standard_t(truth["degrees_of_freedom"], SEEN.shape)
        * truth["noise_scale"][network.area_index]
    )
    dependence = truth["spatial_dependence"], truth["autoregression"], np.arange(48) % 24
    z = departures(errors, network.weights, *dependence)
    return truth, daily.daily_mean(network, terms) + z


@pytest.fixture(scope="module")
def model():
    blank = tiny(np.arange(240.0).reshape(48, 5))
    return tiny(from_prior(blank.data, np.random.default_rng(1))[1])


@pytest.fixture(scope="module")
def on_graph(model):
    terms = model.graph.compile_logp(sum=False, mode="FAST_COMPILE")
    return lambda point: sum(term.sum() for term in terms(point))


@pytest.fixture
def step(model):
    """A chain under way. With huge degrees of freedom, the graph is normal with its precisions."""
    step = model.steps()[0]
    step.setup_chain(np.random.default_rng(2), 5, 0)
    point = chains.initial_point(step, step.rng)
    for _ in range(5):
        point, _ = step.step(point)
    step.load(point | {"degrees_of_freedom_log__": np.array(20.0)})
    step.field.precisions[:] = step.scalars.params["noise_scale"][model.data.area_index] ** -2
    return step


def nudged(step, names):
    position = step.scalars.position.copy()
    for name in names:
        position[step.prior_logp.coordinates(name)] += 0.1
    return position


def gain(step, likelihood, position):
    """Of a move of the parameters, by the step."""
    old, new = (
        step.prior_logp.logp(at) + likelihood(step.scalars.params_at(at))
        for at in (step.scalars.position, position)
    )
    return new - old


def assert_readings_are_kept(step):
    y = step.field.z + daily.daily_mean(step.data, step._terms())
    np.testing.assert_allclose(y[SEEN], step.data.y[SEEN])
    np.testing.assert_allclose(step.field.near, step.field.z @ step.data.weights.T, atol=1e-12)


def assert_errors_are_fresh(field):
    errors = field.errors.copy()
    field.refresh_errors()
    np.testing.assert_allclose(errors, field.errors, atol=1e-10)


def test_the_parameters_conditionals_are_the_graphs(step, on_graph):
    def assert_agrees(likelihood, *names):
        point, position = step.point(), nudged(step, names)
        expected = on_graph(point | step.prior_logp.point(position)) - on_graph(point)
        assert gain(step, likelihood, position) == pytest.approx(expected, abs=1e-3)

    assert_agrees(step.field.dependence_logp(), "spatial_dependence", "partial_autocorrelation")
    assert_agrees(step.coefficients.logp, "cycle_sd", "station_sd")
    assert_agrees(step.covariates.logp, "covariate_sd")
    step.load(step.point() | {"degrees_of_freedom_log__": np.array(1.5)})
    assert_agrees(step.field.noise_logp, "noise_scale", "degrees_of_freedom")


def test_the_coefficients_conditional_is_the_graphs(step, on_graph):
    coefficients, params, before = step.coefficients, step.scalars.params, step.point()
    precision, score = coefficients.normal_equations()
    move, old_prior = step.rng.normal(0, 0.2, len(score)), coefficients.logp(params)
    coefficients.move(move)
    by_step = score @ move - move @ precision @ move / 2 + coefficients.logp(params) - old_prior
    assert by_step == pytest.approx(on_graph(step.point()) - on_graph(before), abs=1e-3)
    assert not np.allclose(step.point()["missing"], before["missing"])
    assert_readings_are_kept(step)


def to_the_signals_mode(step):
    """Move the signal there, and return half the log determinant of its precision."""
    shared = step.shared
    shared.marginal_logp()
    shared.prior_precision = shared._prior_precision(step.scalars.params)
    shared.factor = shared.prior_precision + shared.precision
    log_det = band_kernels.factorise(shared.factor)
    shared.move(band_kernels.backward(shared.factor, shared.white_score()))
    return log_det


@pytest.mark.parametrize("integrated", [False, True])
def test_the_covariates_conditional_is_the_graphs(step, on_graph, integrated):
    """A normal term is integrated out, up to a constant, by keeping it at its mode."""
    to_the_signals_mode(step)
    before, shared = step.point(), step.shared if integrated else None
    precision, score = step.covariates.normal_equations(step.scalars.params, shared)
    step.covariates.move(move := step.rng.normal(0, 0.2, len(score)))
    if integrated:
        to_the_signals_mode(step)
    expected = on_graph(step.point()) - on_graph(before)
    assert score @ move - move @ precision @ move / 2 == pytest.approx(expected, abs=1e-3)
    assert_readings_are_kept(step)


def test_the_shared_signal_is_integrated_out_as_on_the_graph(step, on_graph):
    position = nudged(step, ["shared_sd", "shared_correlation"])
    by_step = gain(step, step.shared.marginal_logp(), position)
    old = -to_the_signals_mode(step) + on_graph(step.point())
    step.scalars.move_to(position)
    new = -to_the_signals_mode(step) + on_graph(step.point())
    assert by_step == pytest.approx(new - old, abs=1e-3)

    white = step.rng.normal(size=len(DAYS))
    at_mode = on_graph(step.point())
    step.shared.move(band_kernels.backward(step.shared.factor, white))
    assert on_graph(step.point()) - at_mode == pytest.approx(-white @ white / 2, abs=1e-3)
    assert_readings_are_kept(step)


def test_rho_with_the_signal_integrated_out_is_the_graphs(step, on_graph):
    logp, equations = step.shared.dependence_logp(step.field.dependence_logp())
    point, signal = step.point(), step.shared.values

    def integral(position):
        params = step.scalars.params_at(position)
        precision, score = equations(float(params["spatial_dependence"]))
        prior = step.shared._prior_precision(params)
        move = band_kernels.draw(
            prior + precision, score - band_kernels.times(prior, signal), 0 * score
        )
        at_mode = point | step.prior_logp.point(position) | {"shared_signal": signal + move}
        return on_graph(at_mode) - band_kernels.factorise(prior + precision)

    position = nudged(step, ["spatial_dependence", "shared_sd"])
    expected = integral(position) - integral(step.scalars.position)
    assert gain(step, logp, position) == pytest.approx(expected, abs=1e-3)


def test_the_drifts_followed_density_is_the_graphs_with_its_jacobian(step, on_graph):
    drift, scalars, before = step.drift, step.scalars, step.point()
    old, follow = scalars.params, drift.follower(scalars.params)
    position = nudged(step, ["station_sd", "station_drift_sd", "station_drift_correlation"])
    by_step = gain(step, lambda params: follow(params)[2], position)
    scalars.move_to(position)
    drift.values, step.coefficients["station_effect"][:], _ = follow(scalars.params)
    after = step.point()
    log_jacobian = 5 * np.log(scalars.params["station_sd"] / old["station_sd"])
    log_jacobian -= drift.present.sum() * np.log(
        scalars.params["station_drift_sd"] / old["station_drift_sd"]
    )
    assert by_step == pytest.approx(on_graph(after) - on_graph(before) + log_jacobian, abs=1e-3)
    np.testing.assert_allclose(
        *(point["station_innovations"][~drift.present] for point in (before, after))
    )
    assert_readings_are_kept(step)


def assert_follows_the_graph(step, on_graph, move, value):
    """Repeat a move along one line, and compare its draws with the graph's density on that line."""
    draws, density = [], {}
    for number in range(4000):
        move()
        draws.append(value())
        if number < 250:
            density[value()] = on_graph(step.point())
    grid, logp = np.array(sorted(density.items())).T
    weights = np.exp(logp - logp.max()) * np.gradient(grid)
    mean = np.average(grid, weights=weights)
    assert_mean(np.array(draws), mean)
    assert_mean(abs(np.array(draws) - mean), np.average(abs(grid - mean), weights=weights))
    assert_readings_are_kept(step)


@pytest.mark.parametrize("cell", [(2, 0), (2, 1), (0, 3)])
def test_a_thin_periods_drift_is_drawn_from_the_graph(step, on_graph, cell):
    drift = step.drift
    drift.thin_cells = drift.thin_cells[(drift.thin_cells[:, :2] == cell).all(axis=1)]
    assert len(drift.thin_cells) == 1
    gaps = step.field.z[~SEEN]
    assert_follows_the_graph(
        step,
        on_graph,
        lambda: drift.draw_thin_periods(step.scalars.params, step.rng),
        lambda: drift.values[cell],
    )
    np.testing.assert_array_equal(step.field.z[~SEEN], gaps)
    assert_errors_are_fresh(step.field)


@pytest.mark.parametrize("station", [0, 3])
def test_the_exchange_with_a_stations_effect_is_drawn_from_the_graph(step, on_graph, station):
    drift, effects = step.drift, step.coefficients["station_effect"]
    is_moved = np.arange(5) == station

    def move():
        old_values, old_effects = drift.values, effects.copy()
        drift._exchange_with_stations(step.scalars.params, step.rng)
        drift.values = np.where(is_moved[:, None], drift.values, old_values)
        effects[:] = np.where(is_moved, effects, old_effects)

    assert_follows_the_graph(step, on_graph, move, lambda: effects[station])


def test_the_missing_values_are_drawn_from_the_graph(step, on_graph):
    """Their conditional is normal, so a unit move of each gives its mean and covariance."""
    field, start = step.field, step.point()
    z, errors = field.z.copy(), field.errors.copy()
    columns = []
    for gap in step.gaps:
        field.z[:] = z
        field.z.flat[gap] += 1
        field.refresh_near()
        field.refresh_errors()
        columns.append((field.errors - errors).ravel())
    jacobian, weights = np.array(columns), field.precisions.ravel()
    precision, score = jacobian * weights @ jacobian.T, -jacobian @ (weights * errors.ravel())
    mode = start["missing"] + np.linalg.solve(precision, score)
    expected = on_graph(start | {"missing": mode}) - on_graph(start)
    assert score @ (mode - start["missing"]) / 2 == pytest.approx(expected, abs=1e-3)

    distances = []
    for _ in range(3000):
        field.draw_missing(step.rng)
        departure = step.missing() - mode
        distances.append(departure @ precision @ departure)
    assert_mean(np.array(distances[50:]), len(mode))
    assert_readings_are_kept(step)
    assert_errors_are_fresh(field)


def test_the_drifts_carried_density_is_the_graphs_with_its_jacobian(step, model):
    drift, params, start = step.drift, step.scalars.params, step.point()
    position = nudged(step, ["station_drift_sd", "station_drift_correlation"])
    other, precisions = step.scalars.params_at(position), step.rng.gamma(2, size=(5, 4))
    likelihood = model.graph.compile_logp([model.graph["value"]], mode="FAST_COMPILE")

    def place(values):
        drift.shift_field((values - drift.values) * drift.present)
        drift.values = values
        step.field.refresh_errors()

    def carried(values, to):
        place(values)
        return drift.carrier(drift.equations(), precisions, params)(to)

    def density(at):
        """Given the precisions, the innovations are normal."""
        prior = -(precisions * drift.innovations(at) ** 2).sum() / 2
        prior -= precisions.size * np.log(at["station_drift_sd"])
        return prior + likelihood(step.point())

    old = drift.values
    (same, old_logp), (new, new_logp) = carried(old, params), carried(old, other)
    np.testing.assert_allclose(same, old, atol=1e-10)
    jacobian = [(carried(old + unit.reshape(5, 4), other)[0] - new).ravel() for unit in np.eye(20)]
    place(old)
    expected = np.linalg.slogdet(jacobian)[1] - density(params)
    place(new)
    assert new_logp - old_logp == pytest.approx(expected + density(other), abs=1e-3)
    assert not np.allclose(step.point()["station_innovations"], start["station_innovations"])


def test_a_sweep_keeps_the_readings(step):
    step.load(step.point() | {"degrees_of_freedom_log__": np.array(1.5)})
    step.sweep()
    assert_readings_are_kept(step)


@pytest.mark.parametrize("width", [2, 4])
def test_bands_are_solved_as_dense_matrices_are(width):
    rng = np.random.default_rng(1)
    band, right = rng.uniform(-1, 1, (9, width)), rng.normal(size=9)
    band[:, 0] += 2 * width
    lower = sum(np.diag(band[lag:, lag], -lag) for lag in range(width))
    chol = np.linalg.cholesky(lower + np.tril(lower, -1).T)
    assert np.isnan(band_kernels.factorise(-band))
    assert band_kernels.factorise(band) == pytest.approx(np.log(chol.diagonal()).sum())
    np.testing.assert_allclose(chol @ band_kernels.forward(band, right), right)
    np.testing.assert_allclose(chol.T @ band_kernels.backward(band, right), right)


@pytest.mark.parametrize("nu", [0.5, 6.0])
def test_precisions_are_gamma(nu):
    errors, drawn = np.full((20_000, 1), 0.7), np.empty((20_000, 1))
    kernels.draw_precisions(errors, np.array([0.4]), nu, np.random.default_rng(1), drawn)
    exact = stats.gamma((nu + 1) / 2, scale=2 / (nu * 0.16 + 0.49))
    assert stats.kstest(drawn.ravel(), exact.cdf).pvalue > 0.001


@pytest.mark.validation
@pytest.mark.parametrize("priors", [{}, NO_OPTIONAL_TERMS], ids=["whole", "bare"])
def test_pm_sample_with_the_step_agrees_with_nuts(model, priors):
    model = tiny(model.data.y, **priors)
    settings = {"model": model.graph, "random_seed": 1, "quiet": True, "cores": 1, "chains": 2}
    ours = pm.sample(2500, tune=100, step=model.steps(), **settings)["posterior"]
    theirs = pm.sample(1500, nuts_sampler="nutpie", **settings)["posterior"]
    for name, draws in ours.data_vars.items():
        both = [run.to_numpy().reshape(2, run.shape[1], -1) for run in (draws, theirs[name])]
        for at in range(0, both[0].shape[-1], 9 if name in ("missing", "shared_signal") else 1):
            gibbs, other = (values[..., at] for values in both)
            for shape in (np.positive, lambda x, centre=other.mean(): abs(x - centre)):  # noqa: B008
                error = array_stats.mcse(shape(other), method="mean")
                assert_mean(shape(gibbs), shape(other).mean(), error, f"{name}[{at}]")


@replicate_counts(25, 200)
def test_simulation_based_calibration(model, replicates):
    rng, ranks, step = np.random.default_rng(3), [], model.steps()[0]
    for seed in range(replicates):
        truth, values = from_prior(model.data, rng)
        # The step takes only its priors from the graph, so one step serves for all.
        step.data = replace(model.data, y=np.where(SEEN, values, np.nan))
        draws = chains.run_chain(step, 40, 150, 1, seed).posterior
        last = {name: chain.reshape(150, -1)[::5, -1] for name, chain in draws.items()}
        ranks.append([rank(np.ravel(value)[-1], last[name], rng) for name, value in truth.items()])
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
