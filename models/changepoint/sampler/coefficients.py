"""The levels, cycles, and the types' and stations' effects, which are drawn together."""

import math

import numpy as np
from scipy import linalg

from envbayes.inference.steps.base import Point
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler import kernels
from envbayes.models.changepoint.sampler.directions import Directions
from envbayes.models.changepoint.sampler.field import Field
from envbayes.models.changepoint.sampler.scalars import Params, Scalars


class Coefficients:
    """One chain's coefficients. Indexing by name gives a view of one set, in its own shape.

    Parameters
    ----------
    field
        The chain's field, which moves along with them.
    reflection
        The over-relaxation of all but the stations' effects.

    Attributes
    ----------
    vector
        The coefficients, end to end, as `directions.indices` lays them out.
    """

    def __init__(self, field: Field, reflection: float) -> None:
        self.field = field
        self.data = field.data
        self.reflection = reflection
        self.names = list(daily.coefficient_dims(self.data))

    def adapt(self, rho: float) -> None:
        """Fit the directions in which the missing values move to a spatial dependence."""
        self.directions = Directions(self.data, rho)

    def load(self, point: Point) -> None:
        """Take the values of a point."""
        self.vector = np.concatenate([point[name].ravel() for name in self.names])

    def __getitem__(self, name: str) -> np.ndarray:
        index = self.directions.indices[name]
        return self.vector[index.flat[0] : index.flat[-1] + 1].reshape(index.shape)

    def point(self) -> Point:
        """A copy of each set, by its name in the graph."""
        return {name: self[name].copy() for name in self.names}

    def prior_equations(self, name: str, params: Params) -> tuple[float, np.ndarray]:
        """The prior's precision for a move of any one of a set, and its score for each."""
        precision = float(params[names.PRIOR_SD[name]]) ** -2
        return precision, precision * (daily.prior_mean(self.data, name) - self[name])

    def logp(self, params: Params) -> float:
        """The log prior density of the coefficients under the sds in `params`, up to a constant."""
        mean, sd = self._prior(params)
        return -np.log(sd).sum() - (((self.vector - mean) / sd) ** 2).sum() / 2

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's precision and score for a move."""
        field, directions = self.field, self.directions
        return kernels.normal_equations(
            field.errors,
            field.precisions,
            self.data.calendar.basis,
            field.lags,
            field.rho,
            directions.edges,
            directions.design,
            directions.kinds,
        )

    def move(self, move: np.ndarray) -> None:
        """Add to the coefficients, and take the field along."""
        field, directions, basis = self.field, self.directions, self.data.calendar.basis
        kernels.shift_field(
            field.z, field.near, move, basis, directions.edges, directions.design, directions.kinds
        )
        field.refresh_errors()
        self.vector += move

    def update(self, scalars: Scalars, rng: np.random.Generator) -> None:
        """Draw the stations' sd with the coefficients integrated out, then them, then other sds.

        That avoids a funnel. The stations' effects come last in the vector, and the others are
        called common. Both are measured from their prior means.
        """
        n_stations = len(self.data.ids)
        common, stations = slice(None, -n_stations), slice(-n_stations, None)
        *other_sd_names, station_sd_name = daily.prior_sd_names(self.data)
        precision, score = self.normal_equations()
        prior_mean, prior_sd = self._prior(scalars.params)
        old = self.vector - prior_mean
        score = score + precision @ old

        # A block Cholesky factorisation integrates the common coefficients out.
        chol = _cholesky(precision[common, common] + np.diag(prior_sd[common] ** -2))
        cross = _solve_triangular(chol, precision[common, stations])
        white_common = _solve_triangular(chol, score[common])
        station_precision = precision[stations, stations] - cross.T @ cross
        station_score = score[stations] - cross.T @ white_common

        def factorise(sd: float) -> tuple[np.ndarray, np.ndarray]:
            """The Cholesky factor and the whitened score of the stations' effects over `sd`."""
            station_chol = _cholesky(station_precision * sd**2 + np.eye(n_stations))
            return station_chol, _solve_triangular(station_chol, station_score * sd)

        def marginal_logp(params: Params) -> float:
            station_chol, white = factorise(float(params[station_sd_name]))
            return white @ white / 2 - np.log(station_chol.diagonal()).sum()

        scalars.update([station_sd_name], marginal_logp, rng)
        station_sd = float(scalars.params[station_sd_name])
        station_chol, white = factorise(station_sd)
        white = white + rng.standard_normal(n_stations)
        new_stations = station_sd * _solve_triangular(station_chol, white, transposed=True)

        # The common coefficients are over-relaxed, as the missing values are.
        old_noise = chol.T @ old[common] - white_common + cross @ old[stations]
        noise = math.sqrt(1 - self.reflection**2) * rng.standard_normal(len(white_common))
        noise -= self.reflection * old_noise
        white_common += noise - cross @ new_stations
        new_common = _solve_triangular(chol, white_common, transposed=True)
        self.move(np.append(new_common, new_stations) + prior_mean - self.vector)
        scalars.update(other_sd_names, self.logp, rng)

    def _prior(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and sd of each coefficient."""
        sizes = [self.directions.indices[name].size for name in self.names]
        means = [daily.prior_mean(self.data, name) for name in self.names]
        sds = [params[names.PRIOR_SD[name]] for name in self.names]
        return np.repeat(means, sizes), np.repeat(sds, sizes)


def draw_normal(precision: np.ndarray, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from the normal with this precision, and the mean inverse(precision) @ score."""
    chol = _cholesky(precision)
    white = _solve_triangular(chol, score) + rng.standard_normal(len(score))
    return _solve_triangular(chol, white, transposed=True)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """LAPACK is called directly, as SciPy's checks would take longer than the work."""
    chol, failed = linalg.lapack.dpotrf(matrix, lower=1)
    if failed:
        raise linalg.LinAlgError("a precision is not positive definite")
    return chol


def _solve_triangular(chol: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return linalg.lapack.dtrtrs(chol, right, lower=1, trans=transposed)[0]
