"""The daily signal that all stations share."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler import band_kernels, shared_kernels
from envbayes.models.changepoint.sampler.coefficients import Coefficients, draw_normal
from envbayes.models.changepoint.sampler.field import Field
from envbayes.models.changepoint.sampler.kernels import FIELD, NEAR
from envbayes.models.changepoint.sampler.scalars import LogLikelihood, Params, Scalars

PARAMETERS = names.SHARED_SD, names.SHARED_CORRELATION
SEASONAL = names.LEVEL, names.SINE, names.COSINE  # the coefficients that it could stand in for


class SharedSignal:
    """One chain's shared signal. It is integrated out while its parameters are drawn.

    An update is `update_parameters` and then `draw`. Between them, `white_score` lets other terms
    integrate it out too.

    Attributes
    ----------
    values
        (n_days,): the signal.
    factor
        The Cholesky factor of its conditional precision, as a band.
    """

    def __init__(self, field: Field) -> None:
        self.field = field
        calendar = field.data.calendar
        n_periods, n_days = len(calendar.periods), len(calendar.days)
        columns = calendar.period, n_periods + calendar.period, 2 * n_periods + calendar.season
        rows = np.tile(np.arange(n_days), len(columns))
        basis = sparse.csr_array((calendar.basis.T.ravel(), (rows, np.concatenate(columns))))
        self.basis, self.transposed_basis = basis, basis.T.tocsr()
        # An AR(1)'s precision is a sum of these three patterns, so basis.T @ it @ basis is too.
        ends, neighbouring = basis[[0, -1]], basis[1:].T @ basis[:-1]
        patterns = basis.T @ basis, ends.T @ ends, neighbouring + neighbouring.T
        self.patterns = [pattern.toarray() for pattern in patterns]
        self.values = np.zeros(n_days)

    def adapt(self, rho: float) -> None:
        """Fit the direction in which the missing values move to a spatial dependence."""
        self.direction = self.field.direction(np.ones(1), rho)

    def marginal_logp(self) -> LogLikelihood:
        """The log likelihood of its parameters, with the signal integrated out, as a function."""
        field = self.field
        self.response = self.direction[FIELD] - field.rho * self.direction[NEAR]
        self.precision = shared_kernels.shared_precision(
            field.precisions, self.response, field.lags
        )
        score = self._score(field.errors) + band_kernels.times(self.precision, self.values)
        return lambda params: self._integrated_logp(self.precision, score, params)

    def dependence_logp(
        self, field_logp: LogLikelihood
    ) -> tuple[LogLikelihood, Callable[[float], tuple[np.ndarray, np.ndarray]]]:
        """Integrate the signal out of the likelihood of rho, with the missing readings held.

        The rows of W sum to one, so a move then takes 1 - rho times itself from every error, and
        sums by day are enough.

        Returns
        -------
        logp
            The log likelihood of rho and of the signal's parameters.
        equations
            A function from rho to the likelihood's band and score for a move of the signal.
        """
        field = self.field
        sums = shared_kernels.day_sums(field.z, field.near, field.precisions, field.lags)
        total, by_z, by_near = sums[..., None]
        ones = np.ones(total.shape)
        band = shared_kernels.shared_precision(total, ones, field.lags)
        z_score = shared_kernels.shared_score(by_z, ones, ones, field.lags)
        near_score = shared_kernels.shared_score(by_near, ones, ones, field.lags)
        product = band_kernels.times(band, self.values)

        def equations(rho: float) -> tuple[np.ndarray, np.ndarray]:
            return (1 - rho) ** 2 * band, (1 - rho) * (z_score - rho * near_score)

        def logp(params: Params) -> float:
            rho = float(params[names.RHO])
            precision, score = equations(rho)
            pull = (1 - rho) ** 2 * product
            at_zero = field_logp(params) - self.values @ (score + pull / 2)
            return at_zero + self._integrated_logp(precision, score + pull, params)

        return logp, equations

    def update_with_rho(
        self, field_logp: LogLikelihood, scalars: Scalars, rng: np.random.Generator
    ) -> None:
        """Draw rho, the signal's sd and the signal. The field's `errors` are left stale.

        A high rho also moves all stations together, so in a small network the signal would pin it.
        """
        logp, equations = self.dependence_logp(field_logp)
        scalars.update([names.RHO, names.SHARED_SD], logp, rng, tuning="with rho")
        precision, score = equations(float(scalars.params[names.RHO]))
        prior = self._prior_precision(scalars.params)
        score -= band_kernels.times(prior, self.values)
        move = band_kernels.draw(precision + prior, score, rng.standard_normal(len(score)))
        self.field.z -= move[:, None]
        self.field.near -= move[:, None]
        self.values = self.values + move

    def update_parameters(self, scalars: Scalars, rng: np.random.Generator) -> None:
        """Draw its sd and correlation. The signal is stale until `draw` is called."""
        scalars.update(PARAMETERS, self.marginal_logp(), rng)
        self._factorise(scalars.params)

    def redraw(self, params: Params, rng: np.random.Generator) -> None:
        """Draw the signal, with its parameters held."""
        self.marginal_logp()
        self._factorise(params)
        self.draw(rng)

    def _factorise(self, params: Params) -> None:
        self.prior_precision = self._prior_precision(params)
        self.factor = self.prior_precision + self.precision
        band_kernels.factorise(self.factor)

    def white_cross(self, response: np.ndarray) -> np.ndarray:
        """(n_days,): the whitened precision between it and a move with this effect on `errors`."""
        return band_kernels.forward(self.factor, self._score(response))

    def white_score(self) -> np.ndarray:
        """(n_days,): the whitened score of a move of the signal, under its prior too."""
        prior_score = -band_kernels.times(self.prior_precision, self.values)
        return band_kernels.forward(self.factor, self._score(self.field.errors) + prior_score)

    def draw(self, rng: np.random.Generator) -> None:
        """Draw the signal on all days together."""
        white = self.white_score() + rng.standard_normal(len(self.values))
        self.move(band_kernels.backward(self.factor, white))

    def move(self, move: np.ndarray) -> None:
        """Add to the signal, and take the field along."""
        shared_kernels.shift_days(self.field.z, move, self.direction[FIELD])
        shared_kernels.shift_days(self.field.near, move, self.direction[NEAR])
        self.field.refresh_errors()
        self.values = self.values + move

    def exchange(
        self, coefficients: Coefficients, params: Params, rng: np.random.Generator
    ) -> None:
        """Pass part of the signal to every area's levels and cycles. The mean stays as it is.

        The readings pin their sum, so neither could move far alone.
        """
        band = self._prior_precision(params)
        end, inner, beside = band[0, 0], band[1, 0], band[1, 1]
        whole, ends, neighbouring = self.patterns
        precision = inner * whole + (end - inner) * ends + beside * neighbouring
        score = self.transposed_basis @ band_kernels.times(band, self.values)

        priors = [coefficients.prior_equations(name, params) for name in SEASONAL]
        diagonal = [np.full(scores.shape[1], len(scores) * each) for each, scores in priors]
        precision += np.diag(np.concatenate(diagonal))
        score += np.concatenate([scores.sum(axis=0) for _, scores in priors])
        move = draw_normal(precision, score, rng)

        self.values = self.values - self.basis @ move
        parts = np.split(move, np.cumsum([len(part) for part in diagonal[:-1]]))
        for name, part in zip(SEASONAL, parts, strict=True):
            coefficients[name][:] += part

    def _integrated_logp(self, precision: np.ndarray, score: np.ndarray, params: Params) -> float:
        """The log of the prior mean of exp(score @ signal - signal @ precision @ signal / 2)."""
        sd, correlation = (float(params[name]) for name in PARAMETERS)
        factor = self._prior_precision(params) + precision
        log_det = band_kernels.factorise(factor) + len(score) * math.log(sd)
        log_det -= math.log1p(-(correlation**2)) / 2
        white = band_kernels.forward(factor, score)
        return white @ white / 2 - log_det

    def _prior_precision(self, params: Params) -> np.ndarray:
        sd, correlation = (float(params[name]) for name in PARAMETERS)
        width = max(self.field.order, 1) + 1
        return shared_kernels.ar1_precision(len(self.values), width, sd, correlation)

    def _score(self, errors: np.ndarray) -> np.ndarray:
        field = self.field
        return shared_kernels.shared_score(errors, field.precisions, self.response, field.lags)
