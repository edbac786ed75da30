"""The paper's pipeline in plain vectorised NumPy and SciPy: the baseline for mean-field EM.

It takes the same starts, runs, stopping rule and bootstrap as envbayes, and its optimisers start
from the last estimate too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from envbayes.inference.potts.constant import step_after
from envbayes.inference.potts.distribution import BURN_IN
from envbayes.inference.potts.em import (
    LONG_RUN,
    MIN_CLASS,
    N_LONG_RUNS,
    SHORT_RUN,
    TOLERANCE,
    HiddenField,
)
from envbayes.inference.potts.kernels import MAX_SPATIAL
from envbayes.inference.potts.likelihood import PAST_THE_PEAK, sweeps_per_rung
from envbayes.models.cylindrical.data.density import draw_vectors
from envbayes.models.cylindrical.data.kernels import TIGHTEST


@dataclass
class State:
    classes: np.ndarray  # (class, parameter)
    spatial: float
    weights: np.ndarray  # (site, class)
    log_likelihood: float = -np.inf
    converged: bool = False
    spurious: bool = False


def log_cauchy(cos: np.ndarray, rho: np.ndarray) -> np.ndarray:
    return np.log((1 - rho**2) / (2 * np.pi * (1 + rho**2 - 2 * rho * cos)))


def angles(x: np.ndarray, y: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """2 pi times each margin's distribution function, by (site, class)."""
    mu, rho, shape, scale, _ = classes.T
    direction = 2 * np.arctan((1 + rho) / (1 - rho) * np.tan((x[:, None] - mu) / 2))
    return direction, -2 * np.pi * np.expm1(-((y[:, None] / scale) ** shape))


def log_densities(x: np.ndarray, y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    mu, rho, shape, scale, dependence = classes.T
    first, second = angles(x, y, classes)
    binding = log_cauchy(np.cos(first - np.copysign(1, dependence) * second), abs(dependence))
    ratio = y[:, None] / scale
    speed = np.log(shape / scale) + (shape - 1) * np.log(ratio) - ratio**shape
    return np.log(2 * np.pi) + binding + log_cauchy(np.cos(x[:, None] - mu), rho) + speed


def fit_margins(x: np.ndarray, y: np.ndarray, w: np.ndarray, start: np.ndarray) -> list[float]:
    mu, rho = optimize.minimize(
        lambda p: -w @ log_cauchy(np.cos(x - p[0]), p[1]),
        start[:2],
        method="L-BFGS-B",
        bounds=[(None, None), (1e-6, TIGHTEST)],
    ).x
    logs = np.log(y / y.max())

    def score(shape: float) -> float:
        powers = w * np.exp(shape * logs)
        return 1 / shape + w @ logs / w.sum() - powers @ logs / powers.sum()

    shape = optimize.brentq(score, 0.05, 130, xtol=1e-8) if score(130) < 0 else 130
    return [mu, rho, shape, (w @ y**shape / w.sum()) ** (1 / shape), 0.0]


def fit_strength(cos: np.ndarray, w: np.ndarray) -> optimize.OptimizeResult:
    return optimize.minimize_scalar(lambda g: -w @ log_cauchy(cos, g), bounds=(0, TIGHTEST))


def maximise(x: np.ndarray, y: np.ndarray, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    classes = np.array(
        [fit_margins(x, y, *arguments) for arguments in zip(weights.T, start, strict=True)]
    )
    first, second = angles(x, y, classes)
    for k, w in enumerate(weights.T):
        fits = {q: fit_strength(np.cos(first[:, k] - q * second[:, k]), w) for q in (1, -1)}
        sign = 1 if fits[1].fun <= fits[-1].fun else -1
        classes[k, 4] = sign * fits[sign].x
    return classes


def log_sum_exp(logs: np.ndarray) -> np.ndarray:
    top = logs.max(axis=1, keepdims=True)  # SciPy's own is several times slower at this size
    return top + np.log(np.exp(logs - top).sum(axis=1, keepdims=True))


class Plain:
    def __init__(self, hidden: HiddenField) -> None:
        self.hidden, matrix = hidden, hidden.neighbours.matrix
        self.blocks = [
            (at, matrix[at])
            for at in np.split(hidden.field.order.astype(int), hidden.field.bounds[1:-1])
        ]

    def iterate(self, x: np.ndarray, y: np.ndarray, state: State) -> State:
        emission = log_densities(x, y, state.classes)
        weights, around = state.weights.copy(), np.empty_like(emission)
        for at, rows in self.blocks:
            around[at] = rows @ weights
            logs = emission[at] + state.spatial * around[at]
            weights[at] = np.exp(logs - log_sum_exp(logs))
        prior = state.spatial * around
        found = (log_sum_exp(emission + prior) - log_sum_exp(prior)).sum()
        observed = (weights * around).sum()
        spatial = optimize.minimize_scalar(
            lambda rho: log_sum_exp(rho * around).sum() - rho * observed,
            bounds=(0, MAX_SPATIAL),
        ).x
        classes = maximise(x, y, weights, state.classes)
        settled = abs(found - state.log_likelihood) < TOLERANCE * len(x)
        collapsed = classes[:, 1].max() >= TIGHTEST or classes[:, 2].max() >= 130
        spurious = collapsed or weights.sum(axis=0).min() < MIN_CLASS
        return State(classes, spatial, weights, found, settled, spurious)

    def run(self, x: np.ndarray, y: np.ndarray, state: State, most: int) -> State:
        for _ in range(most):
            if state.converged or state.spurious:
                break
            state = self.iterate(x, y, state)
        return state

    def search(self, x: np.ndarray, y: np.ndarray, n_classes: int, n_starts: int) -> State:
        def rank(state: State) -> tuple[bool, float]:
            return state.spurious, -state.log_likelihood

        rng, short = np.random.default_rng(0), []
        for _ in range(n_starts):
            weights = self.hidden.random_weights(n_classes, rng).T
            resultant = np.exp(1j * x) @ weights / weights.sum(axis=0)
            classes = maximise(
                x, y, weights, np.column_stack([np.angle(resultant), abs(resultant)])
            )
            short.append(self.run(x, y, State(classes, 0.0, weights), SHORT_RUN))
        best = sorted(short, key=rank)[:N_LONG_RUNS]
        return min((self.run(x, y, state, LONG_RUN) for state in best), key=rank)

    def prior_sweeps(
        self, labels: np.ndarray, n_classes: int, spatial: float, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        n, (first, second) = len(labels), self.hidden.neighbours.pairs.T
        while True:
            bonds = (labels[first] == labels[second]) & (
                rng.random(len(first)) < -np.expm1(-spatial)
            )
            starts = np.searchsorted(first[bonds], np.arange(n + 1))  # the pairs are sorted
            graph = sparse.csr_array((np.ones(starts[-1]), second[bonds], starts), (n, n))
            count, cluster = connected_components(graph, directed=False)
            labels[:] = rng.integers(n_classes, size=count)[cluster]
            yield labels

    def gibbs(
        self, labels: np.ndarray, emission: np.ndarray, spatial: float, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        classes = np.eye(emission.shape[1])
        while True:
            noisy = emission + rng.gumbel(size=emission.shape)
            for at, rows in self.blocks:
                labels[at] = (noisy[at] + spatial * (rows @ classes[labels])).argmax(axis=1)
            yield labels

    def bic(self, x: np.ndarray, y: np.ndarray, state: State) -> float:
        if state.spurious:
            return np.nan
        emission, (first, second) = (
            log_densities(x, y, state.classes),
            self.hidden.neighbours.pairs.T,
        )
        n_classes, count = len(state.classes), sweeps_per_rung(self.hidden.field)
        total = best = log_sum_exp(emission).sum() - len(x) * np.log(n_classes)
        rng, at, step, slope = np.random.default_rng(0), 0.0, 0.0, 0.0
        observed, free = emission.argmax(axis=1), rng.integers(n_classes, size=len(x))
        while at < MAX_SPATIAL and total >= best - PAST_THE_PEAK:
            chains = (
                self.gibbs(observed, emission, at, rng),
                self.prior_sweeps(free, n_classes, at, rng),
            )
            seen, prior = (
                np.array(
                    [(labels[first] == labels[second]).sum() for labels in islice(chain, count)]
                )
                for chain in chains
            )
            before, slope = slope, (seen - prior)[count // 10 :].mean()
            total += step * (before + slope) / 2
            best, step = max(best, total), step_after(at, prior)
            at += step
        return (state.classes.size + 1) * np.log(len(x)) - 2 * best

    def bootstrap(self, best: State, n_replicates: int, rng: np.random.Generator) -> np.ndarray:
        """The refitted dependences."""
        kept, even = [], np.full_like(best.weights, 1 / len(best.classes))
        for _ in range(n_replicates):
            start = rng.integers(len(best.classes), size=len(even))
            *_, labels = islice(
                self.prior_sweeps(start, len(best.classes), best.spatial, rng), BURN_IN
            )
            x, y = draw_vectors(("wrapped_cauchy", "weibull"), *best.classes[labels].T, rng=rng).T
            found = self.run(x, y, State(best.classes, best.spatial, even), LONG_RUN)
            if found.converged and not found.spurious:
                kept.append(found.spatial)
        return np.array(kept)
