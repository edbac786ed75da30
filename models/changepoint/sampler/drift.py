"""Each station's own drift from period to period."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from envbayes.models.changepoint.graph.daily import LAPLACE_SCALE, accumulate
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler import band_kernels, drift_kernels
from envbayes.models.changepoint.sampler.coefficients import Coefficients
from envbayes.models.changepoint.sampler.directions import compressed
from envbayes.models.changepoint.sampler.drift_kernels import BELOW, DIAGONAL
from envbayes.models.changepoint.sampler.field import Field
from envbayes.models.changepoint.sampler.kernels import Sparse
from envbayes.models.changepoint.sampler.scalars import Params, Scalars

PARAMETERS = names.STATION_DRIFT_SD, names.STATION_DRIFT_CORRELATION
PASSES = 3  # over the stations, which cost little once the field is summed by period
MIN_INNOVATION = 1e-6  # keeps the mean of an innovation's precision finite


class Equations(NamedTuple):
    """The likelihood of a shift, as in drift_kernels.py, with I - rho * W and its transpose."""

    bands: np.ndarray
    scores: np.ndarray
    spatial: Sparse
    users: Sparse


class StationDrift:
    """One chain's drift. Its Laplace innovations are normal, given a precision for each.

    Attributes
    ----------
    values
        (n_stations, n_periods): the drift.
    present
        Likewise, where a station has a reading. Elsewhere the missing values move with the drift,
        which is then not in the likelihood.
    """

    def __init__(self, field: Field, coefficients: Coefficients) -> None:
        self.field, self.coefficients = field, coefficients
        self.data = data = field.data
        starts = np.searchsorted(data.calendar.period, np.arange(len(data.calendar.periods)))
        self.present = np.ascontiguousarray(np.logical_or.reduceat(data.seen, starts).T)
        # Where a band's two elements are between present periods.
        self.present_pairs = np.stack([self.present] * 2, axis=-1)
        self.present_pairs[:, 1:, BELOW] &= self.present[:, :-1]
        self.membership = np.eye(len(data.areas))[:, data.area_index]
        self.values = np.zeros(self.present.shape)
        # A matrix of the pattern of I - rho * W, with I in its real part and W in the other.
        pattern = sparse.eye_array(len(data.ids)) + 1j * data.weights
        self.patterns = compressed(pattern), compressed(pattern.T)

    def load(self, innovations: np.ndarray, params: Params) -> None:
        """Take the drift that some standardised innovations make."""
        sd, correlation = (float(params[name]) for name in PARAMETERS)
        self.values = accumulate(sd * innovations, correlation, innovations.shape[1])

    def innovations(self, params: Params) -> np.ndarray:
        """The standardised innovations, which are the graph's variable."""
        sd, correlation = (float(params[name]) for name in PARAMETERS)
        changes = self.values.copy()
        changes[:, 1:] -= correlation * self.values[:, :-1]
        return changes / sd

    def logp(self, params: Params) -> float:
        """The drift's log prior density with the precisions integrated out, up to a constant."""
        log_jacobian = -self.values.size * math.log(params[names.STATION_DRIFT_SD])
        return log_jacobian - abs(self.innovations(params)).sum() / LAPLACE_SCALE

    def equations(self) -> Equations:
        """Sum the field by period."""
        field = self.field
        bands, scores = drift_kernels.period_equations(
            field.errors, field.precisions, field.lags, self.data.calendar.period
        )
        spatial, users = (
            (indptr, indices, values.real - field.rho * values.imag)
            for indptr, indices, values in self.patterns
        )
        return Equations(np.moveaxis(bands, -1, 0).copy(), scores.T.copy(), spatial, users)

    def update(self, scalars: Scalars, rng: np.random.Generator) -> None:
        """Draw the drift, its parameters and its innovations' precisions."""
        equations = self.equations()
        shift = np.zeros(self.values.shape)
        for _ in range(PASSES):
            # The precisions would pin the correlation, so it moves just before they are redrawn.
            scalars.update([names.STATION_DRIFT_CORRELATION], self.logp, rng, tuning="laplace")
            params = scalars.params
            mean = 1 / (LAPLACE_SCALE * abs(self.innovations(params)).clip(MIN_INNOVATION))
            precisions = rng.wald(mean, LAPLACE_SCALE**-2)
            prior = _prior_bands(precisions, params)
            self._exchange_with_levels(prior, params, rng)
            self._exchange_with_stations(prior, params, rng)
            move = self._draw_moves(equations, self.present, prior, self._prior_scores(prior), rng)
            self.values = self.values + move
            shift += move * self.present
            if not self.present.all():
                shift += self._draw_absent(equations, rng)

        carry = self.carrier(equations, precisions, params)
        scalars.update(PARAMETERS, lambda other: carry(other)[1], rng)
        values, _ = carry(scalars.params)
        self.shift_field(shift + (values - self.values) * self.present)
        self.values = values

    def carrier(
        self, equations: Equations, precisions: np.ndarray, params: Params
    ) -> Callable[[Params], tuple[np.ndarray, float]]:
        """A function from other parameters to the drift that goes with them, and the log density.

        Holding the drift would pin its sd where the readings say little, and holding its
        innovations would where they say much. So it is held as a standardised draw from each
        station's posterior, were that station the only one to drift. The density is exact,
        Jacobian included.
        """
        bands, scores, spatial, users = equations
        lone_band, lone_score = drift_kernels.lone_equations(
            -self.values * self.present, bands, scores, users, self.present
        )

        def factorise(at: Params) -> tuple[np.ndarray, np.ndarray, float]:
            prior = _prior_bands(precisions, at).reshape(lone_band.shape)
            factor = prior + lone_band
            return prior, factor, band_kernels.factorise(factor)

        prior, factor, _ = factorise(params)
        excess = band_kernels.times(prior + lone_band, self.values.ravel()) - lone_score
        noise = band_kernels.forward(factor, excess)

        def carry(other: Params) -> tuple[np.ndarray, float]:
            prior, factor, log_det = factorise(other)
            flat = band_kernels.backward(factor, band_kernels.forward(factor, lone_score) + noise)
            logp = -flat @ band_kernels.times(prior, flat) / 2
            logp -= flat.size * math.log(other[names.STATION_DRIFT_SD]) + log_det
            values = flat.reshape(self.values.shape)
            shift = (values - self.values) * self.present
            return values, logp + drift_kernels.shift_logp(shift, bands, scores, spatial)

        return carry

    def shift_field(self, shift: np.ndarray) -> None:
        """Take a shift of (n_stations, n_periods) from the field. Its `errors` are left stale."""
        field, period = self.field, self.data.calendar.period
        drift_kernels.shift_periods(field.z, shift.T.copy(), period)
        drift_kernels.shift_periods(field.near, (self.data.weights @ shift).T.copy(), period)

    def _prior_scores(self, prior: np.ndarray) -> np.ndarray:
        """The score of a move of the drift, under the prior with these bands."""
        product = band_kernels.times(prior.reshape(-1, 2), self.values.ravel())
        return -product.reshape(self.values.shape)

    def _exchange_equations(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior's bands and scores for what is taken from the drift where it is `present`."""
        return prior * self.present_pairs, -self._prior_scores(prior) * self.present

    def _exchange_with_levels(
        self, prior: np.ndarray, params: Params, rng: np.random.Generator
    ) -> None:
        """Pass what an area's stations have in common to its levels. No reading's mean changes."""
        bands, scores = self._exchange_equations(prior)
        level_precision, level_scores = self.coefficients.prior_equations(names.LEVEL, params)
        band = (self.membership @ bands.reshape(len(bands), -1)).reshape(-1, 2)
        band[:, DIAGONAL] += level_precision
        score = (self.membership @ scores + level_scores).ravel()
        moves = band_kernels.draw(band, score, rng.standard_normal(len(score)))
        moves = moves.reshape(level_scores.shape)
        self.coefficients[names.LEVEL][:] += moves
        self.values = self.values - moves[self.data.area_index] * self.present

    def _exchange_with_stations(
        self, prior: np.ndarray, params: Params, rng: np.random.Generator
    ) -> None:
        """Likewise pass a constant from each station's drift to its effect."""
        bands, scores = self._exchange_equations(prior)
        precision, score = self.coefficients.prior_equations(names.STATION, params)
        precisions = precision + (bands[..., DIAGONAL] + 2 * bands[..., BELOW]).sum(axis=1)
        moves = rng.normal((score + scores.sum(axis=1)) / precisions, precisions**-0.5)
        self.coefficients[names.STATION][:] += moves
        self.values = self.values - moves[:, None] * self.present

    def _draw_absent(self, equations: Equations, rng: np.random.Generator) -> np.ndarray:
        """Shift z over each period that a station misses whole, as single days would be slow to."""
        absent, bands = ~self.present, np.zeros(equations.bands.shape)
        bands[..., DIAGONAL] = self.present  # the draws for these periods are thrown away
        return absent * self._draw_moves(equations, absent, bands, np.zeros(absent.shape), rng)

    def _draw_moves(
        self,
        equations: Equations,
        movable: np.ndarray,
        prior_bands: np.ndarray,
        prior_scores: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        bands, scores, _, users = equations
        noise = rng.standard_normal(movable.shape)
        return drift_kernels.draw_moves(
            bands, scores, users, movable, prior_bands, prior_scores, noise
        )


def _prior_bands(precisions: np.ndarray, params: Params) -> np.ndarray:
    sd, correlation = (float(params[name]) for name in PARAMETERS)
    return drift_kernels.drift_precision(precisions, sd, correlation)
