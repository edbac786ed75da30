"""A Gibbs sweep over the whole daily model. Its scalars take their priors from the graph."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import linalg

from envbayes.inference.distributions.autoregression import from_partial
from envbayes.inference.logp.prior_logp import PriorLogp
from envbayes.inference.steps.base import Point, Stats, Step
from envbayes.models.changepoint import graph
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler import kernels
from envbayes.models.changepoint.sampler.directions import Directions, compressed
from envbayes.models.changepoint.sampler.scalars import ScalarSampler

type Params = dict[str, np.ndarray]  # on their natural scale, by name

MISSING_REFLECTIONS = (0.8, 0.0)  # the over-relaxation of each pass over the missing values
# That of the parameters grows with the share of readings that is missing, up to a limit.
REFLECTION_PER_SHARE = 1.7
MAX_REFLECTION = 0.85
INITIAL_RHO = 0.7  # of the directions, until they are adapted
ADAPT_AT = 20  # the tuning step at which the directions are fitted to the chain


class GstarGibbs(Step):
    """Draws the noise, the coefficients together, the dependence, and then the missing values.

    The Student-t errors are a scale mixture of normals. Given their `precisions`, the coefficients
    and the missing values are normal.

    Parameters
    ----------
    vars
        All the free variables of the graph.
    data
        The network.
    sweeps
        Updates of everything in each step.
    model
        The graph, from `build_graph`.
    rng
        The random numbers, or their seed.

    Attributes
    ----------
    position
        The parameters that have priors, as one unconstrained vector of `prior_logp`.
    coefficients
        The coefficients of the mean, end to end, as `directions.indices` lays them out.
    z, near, errors, precisions, lags
        The arrays that kernels.py describes.
    """

    name = "gstar_gibbs"

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        data: ChangePointData,
        sweeps: int,
        model: pm.Model,
        rng: np.random.Generator | int | None = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.data = data
        self.sweeps = sweeps
        self.order = data.options.order
        self.coefficient_names = list(graph.coefficient_dims(data))
        self.sd_names = graph.prior_sd_names(data)
        dependence = [names.RHO, names.PARTIAL] if self.order else [names.RHO]
        self.prior_logp = PriorLogp(
            model,
            [*self.coefficient_names, names.MISSING, names.GAMMA],
            [*dependence, names.SIGMA, names.NU, *self.sd_names],
        )
        self.prior_logp.compile()
        self.weights = compressed(data.weights)
        self.transposed_weights = compressed(data.weights.T)
        self.gaps = np.flatnonzero(~data.seen)
        self.reflection = min(REFLECTION_PER_SHARE * len(self.gaps) / data.y.size, MAX_REFLECTION)
        self.restart()

    def restart(self) -> None:
        self.last_point: Point | None = None  # the point that the arrays below agree with
        self.z, self.near, self.errors, self.precisions = np.empty((4, *self.data.y.shape))
        self.scalar_samplers = [ScalarSampler(self.reflection) for _ in self.prior_logp.start]
        self.directions = Directions(self.data, INITIAL_RHO)
        self.sigma_per_nu = 0.0  # how far log(sigma) moves along with log(nu)
        self.n_tuned = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        if point is not self.last_point:
            self.load(point)
        if self.tune:
            self.n_tuned += 1
            if self.n_tuned == ADAPT_AT:
                params = self.params()
                self.directions = Directions(self.data, float(params[names.RHO]))
                self.sigma_per_nu = 1 / (float(params[names.NU]) + 1)
        for _ in range(self.sweeps):
            self.sweep()
        drawn = self.named_coefficients()
        if len(self.gaps):
            drawn[names.MISSING] = (self.z + graph.daily_mean(self.data, drawn)).take(self.gaps)
        self.last_point = point | drawn | self.prior_logp.point(self.position)
        return self.last_point, [{}]

    def load(self, point: Point) -> None:
        """Set the state from a point."""
        self.position = self.prior_logp.vector(point)
        self.coefficients = np.concatenate([point[name].ravel() for name in self.coefficient_names])
        self.z[:] = self.data.y
        self.z.put(self.gaps, point.get(names.MISSING, ()))
        self.z -= graph.daily_mean(self.data, point)
        kernels.neighbour_means(self.z, self.weights, self.near)
        self._refresh_errors()

    def params(self, position: np.ndarray | None = None) -> Params:
        """The parameters, fixed ones included, at a position. By default, at the current one."""
        if position is None:
            position = self.position
        return self.prior_logp.named(self.prior_logp.values(position))

    def named_coefficients(self) -> dict[str, np.ndarray]:
        """The current coefficients, by their names and in their shapes in the graph."""
        return {name: self.coefficients[index] for name, index in self.directions.indices.items()}

    def sweep(self) -> None:
        """Update every variable once."""
        self._update_scalars([names.SIGMA, names.NU], self.noise_logp)
        params = self.params()
        sigma = params[names.SIGMA][self.data.area_index]
        nu = float(params[names.NU])
        kernels.draw_precisions(self.errors, sigma, nu, self.rng, self.precisions)
        self._update_coefficients(float(params[names.RHO]))
        self._update_scalars(self.sd_names[:-1], self.coefficients_logp)
        self._update_scalars([names.RHO, names.PARTIAL], self.dependence_logp())
        self._refresh_errors()
        if len(self.gaps):
            self._update_missing()

    def noise_logp(self, params: Params) -> float:
        """The log likelihood of sigma and nu, up to a constant.

        The precisions are integrated out, as they would pin the degrees of freedom.
        """
        nu = float(params[names.NU])
        sigma = params[names.SIGMA][self.data.area_index]
        log_normaliser = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu) / 2
        per_day = log_normaliser * len(sigma) - np.log(sigma).sum()
        tails = kernels.log_tails(self.errors, 1 / (nu * sigma**2))
        return len(self.errors) * per_day - (nu + 1) / 2 * tails

    def coefficients_logp(self, params: Params) -> float:
        """The log prior density of the coefficients under the sds in `params`, up to a constant."""
        mean, sd = self._coefficient_prior(params)
        return -np.log(sd).sum() - (((self.coefficients - mean) / sd) ** 2).sum() / 2

    def dependence_logp(self) -> Callable[[Params], float]:
        """The log likelihood of rho and gamma given the field and its precisions, as a function."""
        products = kernels.lag_products(
            self.z, self.near, self.precisions, self.data.calendar.history, self.order
        )

        def logp(params: Params) -> float:
            rho = float(params[names.RHO])
            factors = np.outer(self._lag_polynomial(params), [1, -rho]).ravel()
            log_det = np.log(abs(1 - rho * self.data.eigenvalues)).sum()
            return len(self.z) * log_det - factors @ products @ factors / 2

        return logp

    def normal_equations(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's precision and score for a move of the coefficients."""
        directions = self.directions
        return kernels.normal_equations(
            self.errors,
            self.precisions,
            self.data.calendar.basis,
            self.lags,
            rho,
            directions.edges,
            directions.design,
            directions.kinds,
        )

    def move_coefficients(self, move: np.ndarray) -> None:
        """Add to the coefficients, and take the field along. `errors` is left stale."""
        directions, basis = self.directions, self.data.calendar.basis
        kernels.shift_field(
            self.z, self.near, move, basis, directions.edges, directions.design, directions.kinds
        )
        self.coefficients = self.coefficients + move

    def _update_coefficients(self, rho: float) -> None:
        """Draw the stations' sd with the coefficients integrated out, and then the coefficients.

        That avoids a funnel. The stations' effects come last in the vector, and the others are
        called shared. Both are measured from their prior means.
        """
        n_stations = len(self.data.ids)
        shared, stations = slice(None, -n_stations), slice(-n_stations, None)
        station_sd_name = names.PRIOR_SD[names.STATION]
        precision, score = self.normal_equations(rho)
        prior_mean, prior_sd = self._coefficient_prior(self.params())
        old = self.coefficients - prior_mean
        score = score + precision @ old

        # A block Cholesky factorisation integrates the shared coefficients out.
        chol = _cholesky(precision[shared, shared] + np.diag(prior_sd[shared] ** -2))
        cross = _solve_triangular(chol, precision[shared, stations])
        white_shared = _solve_triangular(chol, score[shared])
        station_precision = precision[stations, stations] - cross.T @ cross
        station_score = score[stations] - cross.T @ white_shared

        def factorise(sd: float) -> tuple[np.ndarray, np.ndarray]:
            """The Cholesky factor and the whitened score of the stations' effects over `sd`."""
            station_chol = _cholesky(station_precision * sd**2 + np.eye(n_stations))
            return station_chol, _solve_triangular(station_chol, station_score * sd)

        def marginal_logp(params: Params) -> float:
            station_chol, white = factorise(float(params[station_sd_name]))
            return white @ white / 2 - np.log(station_chol.diagonal()).sum()

        self._update_scalars([station_sd_name], marginal_logp)
        station_sd = float(self.params()[station_sd_name])
        station_chol, white = factorise(station_sd)
        white = white + self.rng.standard_normal(n_stations)
        new_stations = station_sd * _solve_triangular(station_chol, white, transposed=True)

        # The shared coefficients are over-relaxed, as the missing values are.
        old_noise = chol.T @ old[shared] - white_shared + cross @ old[stations]
        noise = math.sqrt(1 - self.reflection**2) * self.rng.standard_normal(len(white_shared))
        noise -= self.reflection * old_noise
        white_shared += noise - cross @ new_stations
        new_shared = _solve_triangular(chol, white_shared, transposed=True)
        self.move_coefficients(np.append(new_shared, new_stations) + prior_mean - self.coefficients)

    def _update_missing(self) -> None:
        for reflection in MISSING_REFLECTIONS:
            kernels.impute(
                self.z,
                self.errors,
                self.precisions,
                self.data.seen,
                self.transposed_weights,
                self.rho,
                self.lags,
                reflection,
                self.rng,
            )
        kernels.neighbour_means(self.z, self.weights, self.near)

    def _update_scalars(
        self, parameters: list[str], log_likelihood: Callable[[Params], float]
    ) -> None:
        """Update each coordinate of these parameters in turn, and those of any hyperpriors."""
        direction = np.zeros(len(self.position))

        def logp_along(index: int, value: float) -> float:
            position = self.position + (value - self.position[index]) * direction
            try:
                logp = self.prior_logp.logp(position) + log_likelihood(self.params(position))
            except (ValueError, OverflowError):  # so far out that the arithmetic fails
                return -math.inf
            return logp if math.isfinite(logp) else -math.inf

        current_logp: float | None = None
        for name in parameters:
            for index in self.prior_logp.coordinates(name):
                direction[:] = 0
                if name == names.NU:  # lighter tails need a wider core, so the two move together
                    direction[self.prior_logp.coordinates(names.SIGMA)] = self.sigma_per_nu
                direction[index] = 1
                old = float(self.position[index])
                conditional = partial(logp_along, index)
                with np.errstate(all="ignore"):
                    if current_logp is None:
                        current_logp = conditional(old)
                    new, current_logp = self.scalar_samplers[index].move(
                        old, current_logp, conditional, self.tune, self.rng
                    )
                self.position = self.position + (new - old) * direction

    def _coefficient_prior(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and sd of each coefficient."""
        sizes = [self.directions.indices[name].size for name in self.coefficient_names]
        means = [graph.prior_mean(self.data, name) for name in self.coefficient_names]
        sds = [params[names.PRIOR_SD[name]] for name in self.coefficient_names]
        return np.repeat(means, sizes), np.repeat(sds, sizes)

    def _lag_polynomial(self, params: Params) -> np.ndarray:
        """(order + 1,): one, and then minus each autoregressive coefficient."""
        if not self.order:
            return np.ones(1)
        gamma = from_partial(params[names.PARTIAL], self.order)
        return np.array([1.0, *(-coefficient for coefficient in gamma)])

    def _refresh_errors(self) -> None:
        """Bring `rho`, `lags` and `errors` into agreement with the position and the field."""
        params = self.params()
        self.rho = float(params[names.RHO])
        is_modelled = np.arange(self.order + 1) <= self.data.calendar.history[:, None]
        self.lags = self._lag_polynomial(params) * is_modelled
        kernels.whiten(self.z, self.near, self.rho, self.lags, self.errors)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    return linalg.cholesky(matrix, lower=True, check_finite=False)


def _solve_triangular(chol: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return linalg.lapack.dtrtrs(chol, right, lower=1, trans=transposed)[0]
