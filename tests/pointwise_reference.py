"""Each model's pointwise log-likelihood at the first draw, worked out the plain way.

Each function returns the fit's terms, the reference, and the reference's standard error.
"""

import numpy as np
import pymc as pm
from scipy import linalg, special, stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED, at_each_draw, interpreted
from envbayes.models.changepoint.prediction import days
from envbayes.models.changepoint.sampler.chains import initial_point
from envbayes.models.colocation.sampler.likelihood import Likelihood, log_normaliser


def first_draw(fit):
    posterior = fit.idata["posterior"].to_dataset().isel(chain=0, draw=0)
    return {name: values.to_numpy() for name, values in posterior.items()}


def first_terms(fit):
    (terms,) = fit.log_likelihood(fit.sampler.draws)["log_likelihood"].data_vars.values()
    return terms.to_numpy()[0, 0]


def evaluate(fit, outputs):
    """Expressions in the graph's variables, at the first draw."""
    draw = first_draw(fit)
    inputs = [rv for rv in fit.model.graph.free_RVs if rv.name in draw]
    with interpreted():
        function = pm.compile(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")
        return function(*(draw[rv.name] for rv in inputs))


def log_mean(logs):
    """The log of the mean of some exponentials along the first axis, and its standard error."""
    weights = special.softmax(logs, axis=0) * len(logs)
    return special.logsumexp(logs, axis=0) - np.log(len(logs)), weights.std(axis=0) / len(
        logs
    ) ** 0.5


def from_graph(fit):
    """Where the graph's own density has a term for each observation."""
    graph = fit.model.graph
    (variable,) = graph.observed_RVs
    logp = pm.logp(variable, graph.rvs_to_values[variable], warn_rvs=False)
    return first_terms(fit), evaluate(fit, logp), 0


def counts_of(fit):
    """Poisson-lognormal counts, by quadrature over each one's noise."""
    graph = fit.model.graph
    variable = graph["counts"]
    mu, sd = evaluate(fit, list(variable.owner.op.dist_params(variable.owner)))
    z = np.linspace(-8, 8, 4001)[:, None]
    counts = fit.idata["observed_data"]["counts"].to_numpy()
    logs = stats.poisson.logpmf(counts, np.exp(mu + sd * z)) + stats.norm.logpdf(z)
    return first_terms(fit), special.logsumexp(logs, axis=0) + np.log(16 / 4000), 0


def months_of(fit):
    """A month given its past, from the Cholesky factor of the whole series' covariance."""
    draw, regressions, rows = first_draw(fit), fit.model.regressions, []
    for mode, series in enumerate(regressions.series):
        ar, ma = (
            constrain_stationary_univariate(partials / np.sqrt(1 - partials**2))
            for partials in (-draw["ar_partial"][mode], draw["ma_partial"][mode])
        )
        variance = draw["noise_sd"][mode] ** 2
        cov = arma_acovf(np.append(1, -ar), np.append(1, -ma), len(series), variance)
        root = np.linalg.cholesky(linalg.toeplitz(cov))
        white = np.linalg.solve(root, series - regressions.design @ draw["coefficients"][mode])
        rows.append(stats.norm.logpdf(white) - np.log(root.diagonal()))
    return first_terms(fit), np.array(rows), 0


def sites_of(fit):
    """A site given the others, from the dense normal of the graph's moments."""
    graph, readings = fit.model.graph, fit.model.readings
    names = "mean", "field_covariance", "residual_covariance"
    mean, fields, residual = evaluate(fit, [graph[name] for name in names])
    time, site = np.nonzero(readings.seen)
    lag = abs(np.subtract.outer(readings.days[time], readings.days[time]))
    timescale = first_draw(fit).get("residual_timescale")
    cov = residual[np.ix_(site, site)] * (np.exp(-lag / timescale) if timescale else lag == 0)
    for function, field in zip(readings.basis[time].T, fields, strict=True):
        cov += np.outer(function, function) * field[np.ix_(site, site)]

    def logp(kept):
        law = stats.multivariate_normal(mean[kept], cov[np.ix_(kept, kept)])
        return law.logpdf(readings.y[readings.seen][kept])

    whole = logp(site >= 0)
    return first_terms(fit), [whole - logp(site != one) for one in np.unique(site)], 0


def years_of(fit):
    """A year's multinomial in the graph, averaged over new effects."""
    graph, draw, rng = fit.model.graph, first_draw(fit), np.random.default_rng(1)
    variable, effect = graph["count"], graph["year_effect"]
    given = {rv: np.repeat(draw[rv.name][None], 40_000, axis=0) for rv in graph.free_RVs}
    sd = at_each_draw(effect.owner.op.dist_params(effect.owner)[1], given)
    given[effect] = sd * rng.standard_normal((40_000, *draw["year_effect"].shape))
    logs = at_each_draw(pm.logp(variable, graph.rvs_to_values[variable], warn_rvs=False), given)
    has_counts = fit.model.data.graph_counts.notnull().any("age").to_numpy()
    return first_terms(fit), *log_mean(logs[:, has_counts])


def vectors_of(fit):
    """A site's density, with its class drawn given its neighbours'."""
    draw, data = first_draw(fit), fit.model.data
    labels = fit.idata["labels"]["class"].to_numpy()[0, 0] - 1
    n_classes, emission = fit.model.n_classes, data.emission
    alike = np.zeros((len(labels), n_classes))
    for site, neighbour in (data.neighbours.pairs.T, data.neighbours.pairs.T[::-1]):
        np.add.at(alike, (site, labels[neighbour]), 1)
    names = "location", "concentration", "shape", "scale", "dependence"
    law = eb.Cylindrical.dist(*(draw[name] for name in names))
    vectors = np.column_stack([emission.direction, emission.speed])[emission.complete]
    logp = pm.logp(law, vectors[:, None]).eval(mode=INTERPRETED)
    logp += special.log_softmax(draw["spatial_dependence"] * alike, axis=1)[emission.complete]
    return (
        first_terms(fit)[emission.complete[emission.observed]],
        special.logsumexp(logp, axis=1),
        0,
    )


def profiles_of(fit):
    """A profile, by importance sampling of its own effects from a wide Student-t."""
    draw, data, rng = first_draw(fit), fit.model.data, np.random.default_rng(1)
    effects, likelihood = data.effects, Likelihood(data.bands, data.effects, fit.model.priors)
    params = [np.ravel(fit.draws(name)[0]) for name in likelihood.inputs]
    full_params = likelihood.full_params(np.concatenate(params))
    sd = full_params[effects.sd_index]
    cells = likelihood.cells(draw["effect"] * sd, full_params)
    local = fit.draws("effect")[:, effects.local]
    proposal = stats.t(5, local.mean(axis=0), local.std(axis=0))
    nodes = proposal.rvs((20_000, local.shape[1]), random_state=rng)
    ratios = stats.norm.logpdf(nodes) - proposal.logpdf(nodes)
    logs = ratios.reshape(len(nodes), -1, effects.n_overpasses).sum(axis=1)
    for row, node in zip(logs, nodes, strict=True):
        logp = likelihood(cells, node * sd[effects.local], full_params).logp
        row += logp.reshape(effects.shape[1], effects.n_overpasses, -1).sum(axis=(0, 2))
    count = data.bands.count
    constants = log_normaliser(draw["degrees_of_freedom"], count.ravel()).reshape(count.shape)
    expected, error = log_mean(logs)
    # The fit's own integral has 64 nodes.
    error = error * (len(nodes) / 64) ** 0.5
    return first_terms(fit), expected + np.bincount(data.bands.overpass, constants.sum(1)), error


def days_by_simulation(step, chosen, n_draws=100_000):
    """Some days given their past, by drawing their gaps' errors and their shared innovation."""
    data, params, rng = step.data, step.scalars.params, np.random.default_rng(1)
    spatial = np.eye(len(data.ids)) - step.field.rho * data.weights.toarray()
    noise = stats.t(float(params["degrees_of_freedom"]), 0, params["noise_scale"][data.area_index])
    found = []
    for day in chosen:
        gaps, errors = ~data.seen[day], np.tile(step.field.errors[day], (n_draws, 1))
        if step.shared:
            signal, sd, correlation = (
                step.shared.values,
                params["shared_sd"],
                params["shared_correlation"],
            )
            mean, sd = (
                (correlation * signal[day - 1], sd)
                if day
                else (0, sd / np.sqrt(1 - correlation**2))
            )
            errors -= np.outer(rng.normal(mean, sd, n_draws) - signal[day], spatial.sum(axis=1))
        own = noise.rvs(errors.shape, random_state=rng)[:, gaps]
        block = spatial[np.ix_(gaps, gaps)]
        errors += np.linalg.solve(block, (own - errors[:, gaps]).T).T @ spatial[:, gaps].T
        jacobian = np.linalg.slogdet(spatial)[1] - np.linalg.slogdet(block)[1]
        found.append(log_mean(noise.logpdf(errors)[:, ~gaps].sum(axis=1) + jacobian))
    return np.transpose(found)


def days_of(fit):
    """The first day, and those with the most gaps."""
    (step,) = fit.model.steps()
    step.setup_chain(np.random.default_rng(1), 0, 0)
    step.load(initial_point(step, step.rng))
    step.redraw_latent(first_draw(fit), 30)
    n_read = step.data.seen.sum(axis=1)
    chosen = [0, *np.argsort(np.where(n_read, n_read, np.inf), kind="stable")[:5]]
    expected, error = days_by_simulation(step, chosen)
    # The correlation of several gaps is by a normal approximation, which is good to 0.06.
    has_gaps = ~step.data.seen[chosen].all(axis=1)
    return days.at_state(step)[chosen], expected, error + 0.015 * has_gaps


REFERENCES = {
    "abundance": from_graph,
    "analog": from_graph,
    "calibration": sites_of,
    "changepoint": days_of,
    "clusters": from_graph,
    "colocation": profiles_of,
    "cylindrical": vectors_of,
    "grouped": from_graph,
    "harvest": years_of,
    "modes": months_of,
    "poisson_var": counts_of,
}
