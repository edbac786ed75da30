"""Each station's own drift from period to period."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from envbayes.models.changepoint.graph.daily import LAPLACE_SCALE, accumulate
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler import band_kernels, drift_kernels, innovation_kernels
from envbayes.models.changepoint.sampler.coefficients import Coefficients
from envbayes.models.changepoint.sampler.directions import compressed
from envbayes.models.changepoint.sampler.drift_kernels import BELOW, DIAGONAL
from envbayes.models.changepoint.sampler.field import Field
from envbayes.models.changepoint.sampler.kernels import Sparse
from envbayes.models.changepoint.sampler.scalars import Params, Scalars

PARAMETERS = names.STATION_DRIFT_SD, names.STATION_DRIFT_CORRELATION
PASSES = 2  # over the stations, which cost little once the field is summed by period
THIN_COVERAGE = 0.4  # up to this share of its days, a period gets a move of its own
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
    thin_cells
        A row for each period in which a station has only a few readings: the station, the period,
        its first day and its end.
    """

    def __init__(self, field: Field, coefficients: Coefficients) -> None:
        self.field, self.coefficients = field, coefficients
        self.data = data = field.data
        lengths = np.bincount(data.calendar.period)
        coverage = data.station_counts / lengths
        self.present = coverage > 0
        stations, periods = np.nonzero(self.present & (coverage <= THIN_COVERAGE))
        ends = lengths.cumsum()[periods]
        self.thin_cells = np.column_stack([stations, periods, ends - lengths[periods], ends])
        # Where a band's two elements are between present periods.
        self.present_pairs = np.stack([self.present] * 2, axis=-1)
        self.present_pairs[:, 1:, BELOW] &= self.present[:, :-1]
        self.membership = np.eye(len(data.areas))[:, data.area_index]
        self.values: np.ndarray = np.zeros(self.present.shape)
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
        return _changes(self.values, correlation) / sd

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
        # The precisions would pin the first four moves, which come just before they are redrawn.
        self.draw_thin_periods(scalars.params, rng)
        self._update_under_laplace([names.STATION_SD], scalars, rng)
        equations, shift = self.equations(), np.zeros(self.values.shape)
        for _ in range(PASSES):
            self._update_under_laplace(PARAMETERS, scalars, rng)
            params = scalars.params
            self._exchange_with_stations(params, rng)
            precisions = self._draw_precisions(params, rng)
            prior = _prior_bands(precisions, params)
            self._exchange_with_levels(prior, params, rng)
            self._move(equations, prior, shift, rng)
            shift += self._update_carried(equations, precisions, scalars, rng)
        self.shift_field(shift)

    def redraw(self, params: Params, rng: np.random.Generator) -> None:
        """Draw the drift, with all else held. The field's `errors` are left stale."""
        self.draw_thin_periods(params, rng)
        prior, shift = _prior_bands(self._draw_precisions(params, rng), params), 0 * self.values
        self._move(self.equations(), prior, shift, rng)
        self.shift_field(shift)

    def draw_thin_periods(self, params: Params, rng: np.random.Generator) -> None:
        """Draw the drift where a station has few readings, and take its missing values along.

        The other moves hold those values, and so are pinned by them.
        """
        field = self.field
        sd, correlation = (float(params[name]) for name in PARAMETERS)
        innovation_kernels.draw_at_readings(
            self.thin_cells,
            self.values,
            correlation,
            sd * LAPLACE_SCALE,
            (field.z, field.near, field.errors, field.precisions),
            self.data.seen,
            field.transposed_weights,
            field.rho,
            field.lags,
            rng,
        )

    def follower(self, params: Params) -> Callable[[Params], tuple[np.ndarray, np.ndarray, float]]:
        """A function from other parameters to the drift, stations' effects and log density.

        The precisions are integrated out. The effects keep their ratios to `station_sd`, and the
        drift makes up for that, so no reading's mean changes. Where a station is absent, its
        standardised innovations are held.
        """
        innovations, effects = self.innovations(params), self.coefficients[names.STATION].copy()
        n_present = self.present.sum()

        def follow(other: Params) -> tuple[np.ndarray, np.ndarray, float]:
            sd, correlation = (float(other[name]) for name in PARAMETERS)
            scaled = effects * (other[names.STATION_SD] / params[names.STATION_SD])
            made_up = self.values + (effects - scaled)[:, None]
            values, size = innovation_kernels.follow(
                made_up, sd * innovations, self.present, correlation
            )
            return values, scaled, -size / (sd * LAPLACE_SCALE) - n_present * math.log(sd)

        return follow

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

    def _draw_precisions(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        mean = 1 / (LAPLACE_SCALE * abs(self.innovations(params)).clip(MIN_INNOVATION))
        return rng.wald(mean, LAPLACE_SCALE**-2)

    def _move(
        self, equations: Equations, prior: np.ndarray, shift: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Draw each station's drift in turn, and add to `shift` what the field has yet to lose."""
        move = self._draw_moves(equations, self.present, prior, self._prior_scores(prior), rng)
        self.values = self.values + move
        shift += move * self.present
        if not self.present.all():
            shift += self._draw_absent(equations, rng)

    def _prior_scores(self, prior: np.ndarray) -> np.ndarray:
        """The score of a move of the drift, under the prior with these bands."""
        product = band_kernels.times(prior.reshape(-1, 2), self.values.ravel())
        return -product.reshape(self.values.shape)

    def _update_under_laplace(
        self, parameters: Sequence[str], scalars: Scalars, rng: np.random.Generator
    ) -> None:
        follow = self.follower(scalars.params)
        scalars.update(parameters, lambda other: follow(other)[2], rng, tuning="laplace")
        self.values, self.coefficients[names.STATION][:], _ = follow(scalars.params)

    def _update_carried(
        self,
        equations: Equations,
        precisions: np.ndarray,
        scalars: Scalars,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw the parameters along `carrier`, and return the shift that the field has to lose."""
        carry = self.carrier(equations, precisions, scalars.params)
        scalars.update(PARAMETERS, lambda other: carry(other)[1], rng)
        values, _ = carry(scalars.params)
        shift, self.values = (values - self.values) * self.present, values
        drift_kernels.take_shifts(shift, equations.bands, equations.scores, equations.users)
        return shift

    def _exchange_with_levels(
        self, prior: np.ndarray, params: Params, rng: np.random.Generator
    ) -> None:
        """Pass what an area's stations have in common to its levels. No reading's mean changes."""
        bands, scores = prior * self.present_pairs, -self._prior_scores(prior) * self.present
        level_precision, level_scores = self.coefficients.prior_equations(names.LEVEL, params)
        band = (self.membership @ bands.reshape(len(bands), -1)).reshape(-1, 2)
        band[:, DIAGONAL] += level_precision
        score = (self.membership @ scores + level_scores).ravel()
        moves = band_kernels.draw(band, score, rng.standard_normal(len(score)))
        moves = moves.reshape(level_scores.shape)
        self.coefficients[names.LEVEL][:] += moves
        self.values = self.values - moves[self.data.area_index] * self.present

    def _exchange_with_stations(self, params: Params, rng: np.random.Generator) -> None:
        """Likewise pass a constant from each station's drift to its effect."""
        sd, correlation = (float(params[name]) for name in PARAMETERS)
        ones = np.ones(self.values.shape)
        direction, _ = innovation_kernels.follow(ones, 0 * ones, self.present, correlation)
        effects = self.coefficients[names.STATION]
        moves = innovation_kernels.draw_exchanges(
            effects,
            float(params[names.STATION_SD]),
            _changes(self.values, correlation),
            _changes(direction, correlation),
            sd * LAPLACE_SCALE,
            rng,
        )
        effects += moves
        self.values = self.values - moves[:, None] * direction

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


def _changes(values: np.ndarray, correlation: float) -> np.ndarray:
    """The innovations of an AR(1) along each row, from a start of zero."""
    changes = values.copy()
    changes[:, 1:] -= correlation * values[:, :-1]
    return changes


def _prior_bands(precisions: np.ndarray, params: Params) -> np.ndarray:
    sd, correlation = (float(params[name]) for name in PARAMETERS)
    return drift_kernels.drift_precision(precisions, sd, correlation)
