"""The memory variant for a yearly survey, written out apart from the package's equations.

It takes from the model only its data: the counts, the zones and the forcing's distances. Arrays
have a last axis of draws.
"""

import numpy as np
from scipy import stats

from envbayes.data.bases.nmf import PSEUDO_COUNT


class Site:
    def __init__(self, p):
        self.p = p
        self.total = self.weight = self.age = self.anomaly = self.trend = 0 * p.level_decay
        self.deviance = self.deviance_weight = 0.0
        self.trend_variance = p.site_trend_sd**2
        self.gap, self.is_known = 1, False

    def level(self, overall):
        c = self.p.level_shrinkage
        return (self.total + c * overall) / (self.weight + c)

    def expect(self, overall):
        p, d = self.p, self.p.level_decay
        self.mean = self.level(overall) * np.exp(self.anomaly + self.trend * (self.age + self.gap))
        k = p.dispersion_shrinkage
        self.h = (self.deviance + k) / (self.deviance_weight + k)
        self.size = 1 / p.site_spread
        if self.is_known:
            ratio = 1 + self.h * (p.dispersion_linear + p.dispersion_quadratic * self.mean)
            ratio = ratio * (d + d / self.weight + self.gap * (1 - d) ** 2)
            self.size = 1 / (np.maximum(ratio - 1, 0) / self.mean + 1e-9)

    def count(self, y, overall, factor):
        """Take in a count, given its region's measured factor. Returns the level's change."""
        p, d, before, lag = self.p, self.p.level_decay, self.level(overall), self.age + self.gap
        kept = d / (d + self.weight * self.gap * (1 - d) ** 2)
        self.total, self.weight = kept * self.total + y, kept * self.weight + 1
        self.age, self.gap, change = lag * (1 - 1 / self.weight), 0, self.level(overall) / before
        if self.is_known:
            fitted, r = self.mean * factor, self.size
            noise, error = 1 / fitted + 1 / r, y / fitted - 1
            gain = self.trend_variance * lag / (self.trend_variance * lag**2 + noise)
            self.trend = self.trend + gain * np.minimum(error, 2)
            self.trend_variance = self.trend_variance * (1 - gain * lag)
            self.anomaly = self.anomaly + np.log1p(p.site_gain * error) - np.log(change)
            half = y * np.log(max(y, 1) / fitted) - (y + r) * np.log((y + r) / (fitted + r))
            self.deviance = d * self.deviance + self.h * np.clip(2 * half, 0, 9)
            self.deviance_weight = d * self.deviance_weight + 1 / (1 + 0.1 * noise)
        self.is_known = True
        return change

    def wait(self):
        p, damping = self.p, self.p.trend_damping
        self.gap += 1
        self.anomaly, self.trend = p.site_persistence * self.anomaly, damping * self.trend
        self.trend_variance = (
            damping**2 * self.trend_variance + (1 - damping**2) * p.site_trend_sd**2
        )


class Filter:
    """A Kalman filter of (anomaly, last anomaly, trend), with the draws first."""

    def __init__(self, variance, phi, momentum, trend_sd, damping):
        self.variance, self.state = variance, np.zeros((len(phi), 3))
        self.step, self.noise, self.cov = np.zeros((3, len(phi), 3, 3))
        self.step[:, 0, 0], self.step[:, 0, 1] = phi * (1 + momentum), -momentum
        self.step[:, 1, 0], self.step[:, 2, 2] = 1, damping
        self.cov[:, 0, 0] = self.cov[:, 1, 1] = variance
        self.cov[:, 0, 1] = self.cov[:, 1, 0] = variance * phi
        self.cov[:, 2, 2] = trend_sd**2
        self.noise = self.cov - self.step @ self.cov @ self.step.mT  # so that it is stationary

    def expect(self, lag):
        loading = np.column_stack([0 * lag + 1, 0 * lag, lag])
        self.cross = np.einsum("nij,nj->ni", self.cov, loading)
        self.mean = (self.state * loading).sum(axis=1) - self.variance / 2
        self.spread = (self.cross * loading).sum(axis=1)

    def update(self, value, information, step):
        score = (information * (value - self.mean) + step / 2) / (1 + self.spread * information)
        score = score / np.sqrt(1 + self.spread * score**2 / 16)
        self.state = np.einsum("nij,nj->ni", self.step, self.state + self.cross * score[:, None])
        gain = (information / (1 + self.spread * information))[:, None, None]
        cov = self.cov - gain * self.cross[:, :, None] * self.cross[:, None]
        self.cov = self.step @ cov @ self.step.mT + self.noise


def measure(pairs, prior):
    """The log change from a prior factor that some (site, count) pairs show, and its precision."""
    if not pairs:
        return 0 * prior, 0 * prior
    usual = sum(site.mean for site, _ in pairs)
    extra = sum(site.mean**2 / site.size for site, _ in pairs) / usual**2
    weight = 1 / (1 / (usual * prior) + extra)
    change = (0.5 + weight * sum(y for _, y in pairs) / (usual * prior)) / (0.5 + weight)
    return np.log(change), 1 / (1 / (usual * prior * change) + extra)


def course_distances(counts, zone, time, max_lags):
    """(lag count - 1, candidate): from a time to each earlier one but the first."""
    course = np.zeros((max_lags + time, zone.max() + 1))
    for t in range(1, time):
        usual = np.nanmean(counts[: t + 1], axis=0)
        for z in range(course.shape[1]):
            own = (zone == z) & np.isfinite(counts[t])
            ratio = (counts[t, own].sum() + PSEUDO_COUNT) / (usual[own].sum() + PSEUDO_COUNT)
            course[max_lags + t, z] = np.log(ratio) if own.any() else course[max_lags + t - 1, z]
    paths = np.array([course[t : t + max_lags][::-1] for t in range(1, time + 1)])
    squares = ((paths[:-1] - paths[-1]) ** 2).sum(axis=2).cumsum(axis=1).T
    return squares / squares.mean(axis=1, keepdims=True)


def analog_mean(distances, anomalies, p):
    """The weighted mean (zone, draw) of some anomalies, and the distances' (draw, candidate)."""
    ranks = distances.argsort(axis=1, kind="stable").argsort(axis=1)
    gaps = distances - distances.min(axis=1, keepdims=True)
    weights = (ranks < p.n_analogs[:, None]) * np.exp(-gaps / (2 * p.bandwidth[:, None]))
    weights /= weights.sum(axis=1, keepdims=True)
    anomalies = np.array(anomalies)
    norm = np.log(np.exp(anomalies).mean(axis=0))
    remoteness = (weights * distances).sum(axis=1) + 1e-4
    return np.einsum("nc,czn->zn", weights, anomalies) - norm, remoteness


def run(model, p, rng):
    """The log-likelihood (draw,) and next year's counts (site, draw), at a namespace of draws.

    Every site must be counted in the first year, and some site in every year.
    """
    counts, prepared = model.split.training.to_numpy().T, model.prepared
    zone, patterns = prepared.site_zone.to_numpy(), prepared.patterns.to_numpy()
    sites, ratio, one = [Site(p) for _ in zone], 1 + 0 * p.level_decay, 1 + 0 * p.level_decay
    common = Filter(p.common_variance, p.persistence, p.momentum, p.trend_sd, p.trend_damping)
    zones = [Filter(p.process_variance, p.persistence, p.regional_momentum, 0, 0) for _ in patterns]
    shares = prepared.spectrum.to_numpy()[1:, None] ** p.smoothness
    logp, lent, remoteness, lag, n_surveys = 0.0, [], ([], []), one, 0.0

    for time, tick in enumerate([*model.split.times, model.split.target]):
        overall = sum(site.total for site in sites) + PSEUDO_COUNT
        overall /= sum(site.weight for site in sites) + PSEUDO_COUNT / p.initial_level
        for site in sites:
            site.expect(overall)
        for part in (common, *zones):
            part.expect(lag)
        memory = common.mean + np.array([part.mean for part in zones])
        regional = np.mean([part.spread for part in zones], axis=0)
        variances = np.vstack([common.spread, regional * shares / shares.sum(axis=0)])

        anomaly, scale, whole_share = memory, 1, 0
        if lent:
            forcing = model.search.candidates_of(tick)[1][model.search.rows(vars(p))]
            course = course_distances(counts, zone, time, p.course_lags.max())[p.course_lags - 1]
            fractions = 1 - p.course_fraction, p.course_fraction
            sources = zip((forcing, course), fractions, remoteness, strict=True)
            for distances, fraction, past in sources:
                mean, remote = analog_mean(distances, lent, p)
                past.append(remote)
                share = fraction * p.analog_weight ** np.maximum(remote / np.mean(past, axis=0), 1)
                anomaly = anomaly + share * (mean - memory)
                scale, whole_share = scale + share**2 * (remote - 1), whole_share + share
        is_forecast = time == len(counts)
        shock = rng.standard_normal(memory.shape) if is_forecast else p.coefficients[:, time].T
        anomaly = anomaly - whole_share * scale * variances.sum(axis=0) / 2
        anomaly = anomaly + patterns.T @ (np.sqrt(scale * variances) * shock)
        means = np.array([site.mean for site in sites]) * np.exp(anomaly[zone])
        sizes = np.array([site.size for site in sites])
        if is_forecast:
            return logp, rng.poisson(rng.gamma(sizes, means / sizes).clip(max=1e12))
        seen = np.isfinite(counts[time])
        terms = stats.nbinom.logpmf(
            counts[time, seen, None], sizes[seen], (sizes / (sizes + means))[seen]
        )
        logp = logp + terms.sum(axis=0)

        by_zone = [
            [(sites[i], counts[time, i]) for i in np.flatnonzero(seen & (zone == z)) if time]
            for z in range(len(zones))
        ]
        step, information = measure([pair for pairs in by_zone for pair in pairs], ratio)
        ratio = ratio * np.exp(step)
        common.update(np.log(ratio), information, step)
        steps = []
        for part, pairs in zip(zones, by_zone, strict=True):
            step, information = measure(pairs, ratio)
            part.update(step, information, step)
            steps.append(step)
        factors = ratio * np.exp(steps)
        if time:
            lent.append(np.log(factors.clip(1 / 20, 5)))

        counted = np.flatnonzero(seen)
        changes = [sites[i].count(counts[time, i], overall, factors[zone[i]]) for i in counted]
        weights = np.array([sites[i].mean for i in counted])
        n_effective = weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)
        following = np.average(changes, 0, weights) ** (n_effective / (n_effective + 10))
        for site, is_seen in zip(sites, seen, strict=True):
            site.total = site.total if is_seen else site.total * following
            site.wait()
        n_surveys = p.level_decay * n_surveys + 1
        lag = 1 + lag * (1 - 1 / n_surveys)
