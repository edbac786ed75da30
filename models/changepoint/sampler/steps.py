"""A Gibbs sweep over the whole graph. Its scalars take their priors from the graph."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import linalg

from envbayes.inference.distributions.autoregression import from_partial
from envbayes.inference.logp.prior_logp import PriorLogp
from envbayes.inference.steps.base import Point, Stats, Step
from envbayes.models.changepoint import graph
from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.options import settings as names
from envbayes.models.changepoint.sampler import kernels
from envbayes.models.changepoint.sampler.directions import Directions, compressed
from envbayes.models.changepoint.sampler.scalars import Coordinate

type Values = dict[str, np.ndarray]

REFLECTIONS = (0.8, 0.0)  # of each pass over the missing values
FIRST_RHO = 0.7
RETUNE = 20  # the step at which the directions are fitted to the chain


class GstarGibbs(Step):
    """Draws the missing values, then the noise, the coefficients together, and the dependence."""

    name = "gstar_gibbs"

    def __init__(
        self,
        vars: Any,
        *,
        network: Network,
        sweeps: int,
        model: pm.Model,
        rng: Any = None,
        **_: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.network, self.sweeps, self.order = network, sweeps, network.options.order
        self.terms = [*graph.dimensions(network)]
        self.scales = [*dict.fromkeys(names.SCALES[name] for name in self.terms)]
        dependence = [names.RHO, names.PARTIAL] if self.order else [names.RHO]
        inputs = [*dependence, names.SIGMA, names.NU, *self.scales]
        self.rest = PriorLogp(model, [*self.terms, names.MISSING, names.GAMMA], inputs)
        self.rest.compile()
        self.weights, self.users = compressed(network.weights), compressed(network.weights.T)
        self.basis, self.history = network.calendar.basis, network.calendar.history
        self.gaps = np.flatnonzero(~network.seen)
        self.reflection = min(1.7 * len(self.gaps) / network.y.size, 0.85)
        self.restart()

    def restart(self) -> None:
        self.last: Point | None = None  # the point that the fields below are in step with
        self.movers, self.n_tuned = [Coordinate(self.reflection) for _ in self.rest.start], 0
        self.directions, self.slant = Directions(self.network, FIRST_RHO), 0.0
        self.z, self.near, self.errors, self.precisions = np.empty((4, *self.network.y.shape))

    def step(self, point: Point) -> tuple[Point, Stats]:
        if point is not self.last:
            self.load(point)
        self.n_tuned += self.tune
        if self.tune and self.n_tuned == RETUNE:
            now = self.values()
            self.directions = Directions(self.network, float(now[names.RHO]))
            self.slant = 1 / (float(now[names.NU]) + 1)
        for _ in range(self.sweeps):
            self.sweep()
        terms = {name: self.theta[at] for name, at in self.directions.places.items()}
        if len(self.gaps):
            terms[names.MISSING] = (self.z + graph.mean_of(self.network, terms)).take(self.gaps)
        self.last = point | terms | self.rest.point(self.vector)
        return self.last, [{}]

    def load(self, point: Point) -> None:
        self.vector = self.rest.vector(point)
        self.theta = np.concatenate([point[name].ravel() for name in self.terms])
        self.z[:] = self.network.y
        self.z.put(self.gaps, point.get(names.MISSING, ()))
        self.z -= graph.mean_of(self.network, point)
        kernels.neighbour_means(self.z, self.weights, self.near)
        self._whiten()

    def values(self, vector: np.ndarray | None = None) -> Values:
        return self.rest.named(self.rest.values(self.vector if vector is None else vector))

    def sweep(self) -> None:
        self._update([names.SIGMA, names.NU], self.noise_logp)
        now = self.values()
        sigma, nu = now[names.SIGMA][self.network.area], float(now[names.NU])
        kernels.draw_precisions(self.errors, sigma, nu, self.rng, self.precisions)
        self._coefficients(float(now[names.RHO]))
        self._update(self.scales[:-1], self.scale_logp)
        self._update([names.RHO, names.PARTIAL], self.dependence_logp())
        self._whiten()
        if len(self.gaps):
            arguments = self.precisions, self.network.seen, self.users, self.rho, self.lags
            for reflection in REFLECTIONS:
                kernels.impute(self.z, self.errors, *arguments, reflection, self.rng)
            kernels.neighbour_means(self.z, self.weights, self.near)

    def noise_logp(self, values: Values) -> float:
        """With the precisions integrated out, as they would pin the degrees of freedom."""
        nu, sigma = float(values[names.NU]), values[names.SIGMA][self.network.area]
        each = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu) / 2
        tails = kernels.log_tails(self.errors, 1 / (nu * sigma**2))
        return len(self.errors) * (each * len(sigma) - np.log(sigma).sum()) - (nu + 1) / 2 * tails

    def scale_logp(self, values: Values) -> float:
        centre, sd = self._prior(values)
        return -np.log(sd).sum() - (((self.theta - centre) / sd) ** 2).sum() / 2

    def dependence_logp(self) -> Callable[[Values], float]:
        products = kernels.lag_products(
            self.z, self.near, self.precisions, self.history, self.order
        )

        def logp(values: Values) -> float:
            rho = float(values[names.RHO])
            factors = np.outer(self._filter(values), [1, -rho]).ravel()
            determinant = np.log(abs(1 - rho * self.network.eigenvalues)).sum()
            return len(self.z) * determinant - factors @ products @ factors / 2

        return logp

    def equations(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        moves = self.directions.edges, self.directions.design, self.directions.kinds
        arguments = self.errors, self.precisions, self.basis, self.lags, rho
        return kernels.normal_equations(*arguments, *moves)

    def move(self, change: np.ndarray) -> None:
        moves = self.directions.edges, self.directions.design, self.directions.kinds
        kernels.shift_field(self.z, self.near, change, self.basis, *moves)
        self.theta = self.theta + change

    def _coefficients(self, rho: float) -> None:
        """The stations' sd, with the coefficients integrated out to avoid a funnel; then those."""
        gram, score = self.equations(rho)
        centre, sd = self._prior(self.values())
        score, n = score + gram @ (self.theta - centre), len(self.network.ids)
        root = _root(gram[:-n, :-n] + np.diag(sd[:-n] ** -2))
        across, first = _solve(root, gram[:-n, -n:]), _solve(root, score[:-n])
        left, pull = gram[-n:, -n:] - across.T @ across, score[-n:] - across.T @ first

        def factor(values: Values) -> tuple[float, np.ndarray, np.ndarray]:
            sd = float(values[self.scales[-1]])
            inner = _root(left * sd**2 + np.eye(n))
            return sd, inner, _solve(inner, pull * sd)

        def logp(values: Values) -> float:
            _, inner, white = factor(values)
            return white @ white / 2 - np.log(inner.diagonal()).sum()

        self._update(self.scales[-1:], logp)
        scale, inner, white = factor(self.values())
        stations = scale * _solve(inner, white + self.rng.standard_normal(n), True)
        # The other coefficients overshoot their mean, as the missing values do.
        old, reflection = self.theta - centre, self.reflection
        noise = math.sqrt(1 - reflection**2) * self.rng.standard_normal(len(first))
        noise -= reflection * (root.T @ old[:-n] - first + across @ old[-n:])
        first += noise - across @ stations
        self.move(np.append(_solve(root, first, True), stations) + centre - self.theta)

    def _prior(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        sizes = [self.directions.places[name].size for name in self.terms]
        centres = [self.network.centre * (name == names.LEVEL) for name in self.terms]
        sds = [values[names.SCALES[name]] for name in self.terms]
        return np.repeat(centres, sizes), np.repeat(sds, sizes)

    def _filter(self, values: Values) -> np.ndarray:
        gamma = from_partial(values.get(names.PARTIAL), self.order)
        return np.array([1.0, *(-coefficient for coefficient in gamma)])

    def _whiten(self) -> None:
        now = self.values()
        self.rho = float(now[names.RHO])
        self.lags = self._filter(now) * (np.arange(self.order + 1) <= self.history[:, None])
        kernels.whiten(self.z, self.near, self.rho, self.lags, self.errors)

    def _update(self, parameters: list[str], likelihood: Callable[[Values], float]) -> None:
        """Each coordinate of these parameters in turn, those of any hyperpriors among them."""
        way, current = np.zeros(len(self.vector)), None

        def logp(at: int, value: float) -> float:
            vector = self.vector + (value - self.vector[at]) * way
            try:
                found = self.rest.logp(vector) + likelihood(self.values(vector))
            except (ValueError, OverflowError):  # so far out that the arithmetic fails
                return -math.inf
            return found if math.isfinite(found) else -math.inf

        for name in parameters:
            for at in self.rest.coordinates(name):
                way[:] = 0
                # Lighter tails need a wider core, so the two move together.
                way[self.rest.coordinates(names.SIGMA)] = self.slant * (name == names.NU)
                way[at] = 1
                old, conditional = float(self.vector[at]), partial(logp, at)
                with np.errstate(all="ignore"):
                    current = conditional(old) if current is None else current
                    new, current = self.movers[at].move(
                        old, current, conditional, self.tune, self.rng
                    )
                self.vector = self.vector + (new - old) * way


def _root(matrix: np.ndarray) -> np.ndarray:
    return linalg.cholesky(matrix, lower=True, check_finite=False)


def _solve(root: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return linalg.lapack.dtrtrs(root, right, lower=1, trans=transposed)[0]
