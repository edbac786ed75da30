"""The three proofs of the co-location sampler, and the integral behind its LOO."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, special, stats

import envbayes as eb
from envbayes.models.colocation import graph, simulate
from envbayes.models.colocation.data import bands
from envbayes.models.colocation.data.inputs import Layout
from envbayes.models.colocation.sampler.density import ColocationLogp
from envbayes.models.colocation.sampler.likelihood import log_normaliser
from helpers import assert_mean, assert_uniform, rank, replicate_counts

pytestmark = pytest.mark.slow

FIXED = {"length_correlation": 0.7, "noise_sharing": 0.5, "vertical_range": 600}
FIXED |= {"curve_size": 0.5, "correlation_spread": 0.3, "tilt_spread": 0.2}
FREE = {"mismatch_level": stats.norm(0, 2), "relative_bias": stats.norm(0, 2)}
FREE |= {"profile_spread": stats.halfnorm(), "satellite_scale": stats.lognorm(1)}
FREE |= {"degrees_of_freedom": stats.pareto(1, scale=3), "ground_scale": stats.lognorm(0.5)}
FREE |= {"signal_exponent": stats.norm(0.5, 0.5)}


def ragged():
    pairs = simulate((3, 2), 25, lengths=(5, 25, 45, 75), n_levels=60, seed=1).pairs
    lost = (pairs.profile == pairs.profile[0]) & ((pairs.smoothing == 25) | (pairs.altitude > 5500))
    is_clear = (pairs.profile == pairs.profile.iloc[-1]) & (pairs.altitude > 5500)
    pairs.loc[is_clear, ["satellite", "ground"]] = 0
    return pairs[~lost].sample(frac=0.98, random_state=1)


def tiny(n_profiles, n_levels):
    pairs = simulate([n_profiles], 5, lengths=(5, 25), n_levels=n_levels, seed=1).pairs
    return eb.Colocation(pairs, zones=[], priors=FIXED)


def from_prior(model, rng):
    draw = {name: one.rvs(random_state=rng) for name, one in FREE.items()} | FIXED
    vectors = {name: np.array([draw[name]]) for name in ("length_correlation", "vertical_range")}
    return draw | vectors | {"effect": rng.normal(size=len(model.data.effects.labels))}


def coefficients(model):
    """(chain, length, coefficient) for a complete table of one zone, with each chain's levels."""
    rows, n_levels = model.data.pairs.rows, model.data.pairs.rows.altitude.nunique()
    values = fft.dct(rows.difference.to_numpy().reshape(-1, n_levels, 2), norm="ortho", axis=1)
    edges = bands.EDGES[n_levels > bands.EDGES][1:]
    return [band.T / model.data.bands.unit for one in values for band in np.split(one, edges)]


def log_likelihood(model, draw):
    slope, rest = graph.conditionals(np, model.data.bands, model.data.effects, draw)
    nu, total = draw["degrees_of_freedom"], np.zeros(len(model.data.pairs.overpasses))
    for chain, values in enumerate(coefficients(model)):
        values = values - model.data.bands.root_size[chain, 0] * draw["relative_bias"]
        for k in (0, 1):
            shape = rest[chain, k] * (nu - 2) / nu * np.eye(values.shape[1])
            density = stats.multivariate_t(slope[chain, k] * values[0], shape, nu)
            total[model.data.bands.overpass[chain]] += density.logpdf(values[k])
    return total


def test_band_shares_are_the_mean_spectrum_of_an_exponential_correlation():
    waves, rho = (np.arange(4000) + 0.5) / 4000, np.exp(-60 / 400)
    spectrum = (1 - rho**2) / (1 - 2 * rho * np.cos(np.pi * waves) + rho**2)
    spectra = np.array([[0, 60, 0, 0.1], [0, 60, 0.1, 1]]).T
    expected = [part.mean() for part in np.split(spectrum, [400])]
    np.testing.assert_allclose(graph.band_shares(np, spectra, np.array([400])), expected, 1e-5)


@pytest.mark.parametrize(
    ("pairs", "priors"),
    [
        (ragged(), {}),
        (
            ragged().query("smoothing == 45"),
            {"cell_spread": 0, "layer_spread": eb.Prior("Gamma", alpha=2, beta=4)},
        ),
    ],
)
def test_the_density_is_the_graphs_with_its_jacobian_and_gradient(pairs, priors):
    model, rng = eb.Colocation(pairs, priors=priors), np.random.default_rng(1)
    target = model.nuts_target()
    density = target.compiled_logp
    # Term by term, since PyTensor's interpreter cannot add more than 32 at once.
    on_graph, gaps = model.graph.compile_logp(sum=False, mode="FAST_COMPILE"), []
    names = [one.name for one in model.graph.value_vars]

    def image(position):
        rest = target.base_position(position)[density.n_latent :]
        return np.append(target.variables(position)["effect"], rest)

    for position in rng.normal(0, 0.5, (3, len(target.centre))):
        steps = 1e-5 * np.eye(len(position))
        jacobian = [(image(position + one) - image(position - one)) / 2e-5 for one in steps]
        effect, rest = np.split(image(position), [density.n_latent])
        point = target.priors.point(rest) | {"effect": effect}
        logp, gradient = target(position)
        gaps.append(logp - sum(map(np.sum, on_graph({name: point[name] for name in names}))))
        gaps[-1] -= np.linalg.slogdet(jacobian)[1]
        slopes = [(target(position + one)[0] - target(position - one)[0]) / 2e-5 for one in steps]
        np.testing.assert_allclose(gradient, slopes, 1e-4, 1e-4)
    assert np.ptp(gaps) < 1e-4


def test_the_posterior_and_the_marginal_likelihood_match_importance_sampling():
    model, rng = tiny(1, 3), np.random.default_rng(1)
    fit = model.fit(seed=1, chains=2, draws=500, tune=200, progressbar=False)
    likelihood = ColocationLogp(model.data.bands, model.data.effects, model.priors).likelihood

    def compiled(draw):
        params = likelihood.full_params(
            np.hstack([np.ravel(draw[name]) for name in likelihood.inputs])
        )
        scaled = draw["effect"] * params[model.data.effects.sd_index]
        terms = likelihood(
            likelihood.cells(scaled, params), scaled[model.data.effects.local], params
        )[0]
        return terms.sum() + likelihood.repeats @ log_normaliser(
            draw["degrees_of_freedom"], likelihood.counts
        )

    draws = [from_prior(model, rng) for _ in range(20_000)]
    logs = np.array([*map(compiled, draws)])
    np.testing.assert_allclose(logs[:5], [log_likelihood(model, one)[0] for one in draws[:5]], 1e-6)
    weights = special.softmax(logs)
    for name in FREE:
        values = np.arctan([one[name] for one in draws])
        error = np.sqrt(weights**2 @ (values - weights @ values) ** 2)
        assert_mean(np.arctan(fit.draws(name)).reshape(2, -1), weights @ values, error, name)

    draw = next(fit._each_draw(None))
    others = [
        draw | {"effect": np.append(draw["effect"][:-2], z)} for z in rng.normal(size=(4000, 2))
    ]
    expected = special.logsumexp([*map(compiled, others)]) - np.log(len(others))
    assert fit.log_likelihood(250).log_likelihood.profile[0, 0, 0] == pytest.approx(
        expected, abs=0.15
    )


@replicate_counts(10, 400)
def test_calibration(replicates):
    template, rng, ranks = tiny(3, 6), np.random.default_rng(1), []
    rows = template.data.pairs.rows.assign(
        satellite_uncertainty=0.5, ground_uncertainty=0.2, ground=1.0
    )

    signal = replace(template.data.bands.signal, log_power=np.array([[-2.0, 0.0, 1.0]]))

    def with_differences(values):
        table = rows.assign(satellite=1 + values)
        model = eb.Colocation(table, zones=[], priors=FIXED)
        # A fixed unit and signal, so that neither depends on the differences that are drawn.
        sums = replace(bands.sum_bands(model.data.pairs, unit=1), signal=signal)
        layout = Layout(sums, model.data.effects)
        model.data = replace(model.data, layout=layout)
        return model

    template = with_differences(rng.normal(size=len(rows)))
    for seed in range(replicates):
        truth = from_prior(template, rng)
        slope, rest = graph.conditionals(np, template.data.bands, template.data.effects, truth)
        nu, sizes = truth["degrees_of_freedom"], template.data.bands.count[:, 0].astype(int)
        scale = np.sqrt(rest * (nu - 2) / rng.chisquare(nu, rest.shape))
        values = np.repeat(scale, sizes, axis=0) * rng.normal(size=(sizes.sum(), 2))
        values[:, 1] += np.repeat(slope[:, 1], sizes) * values[:, 0]
        values = fft.idct(values.reshape(3, 6, 2), norm="ortho", axis=1) + truth["relative_bias"]
        settings = {"chains": 1, "tune": 150, "draws": 200, "progressbar": False}
        fit = with_differences(values.ravel()).fit(seed=seed, **settings)
        ranks.append([rank(truth[name], fit.draws(name).ravel()[::8], rng) for name in FREE])
    assert_uniform(ranks)
