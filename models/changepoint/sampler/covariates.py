"""Each area's response to the daily covariates."""

import numpy as np

from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler import kernels
from envbayes.models.changepoint.sampler.coefficients import Coefficients, draw_normal
from envbayes.models.changepoint.sampler.field import Field
from envbayes.models.changepoint.sampler.scalars import Params, Scalars
from envbayes.models.changepoint.sampler.shared import SharedSignal


class CovariateEffects:
    """One chain's effects of the covariates.

    The levels take up what a move adds to each period's mean, and the shared signal is integrated
    out. Either would otherwise hold the effects in place.

    Attributes
    ----------
    values
        (n_areas, n_covariates): the effects.
    means
        (n_areas, n_covariates, n_periods): the covariates' means over each period's readings.
    """

    def __init__(self, field: Field, coefficients: Coefficients) -> None:
        self.field, self.coefficients = field, coefficients
        data = field.data
        assert data.covariates
        self.terms = np.moveaxis(data.covariates.values, -1, 0)
        self.means = np.nan_to_num(np.stack([data.raw_levels(term) for term in self.terms], axis=1))
        self.values = np.zeros(self.means.shape[:2])

    def adapt(self, rho: float) -> None:
        """Fit the directions in which the missing values move to a spatial dependence."""
        data = self.field.data
        self.directions = np.empty((self.values.size, 2, *data.y.shape))
        for number, (area, term) in enumerate(np.ndindex(self.values.shape)):
            centred = self.terms[term] - self.means[area, term, data.calendar.period, None]
            self.directions[number] = self.field.direction(centred * (data.area_index == area), rho)

    def logp(self, params: Params) -> float:
        """The effects' log prior density under the sd in `params`, up to a constant."""
        sd = params[names.COVARIATE_SD]
        return -self.values.size * np.log(sd) - (self.values**2).sum() / (2 * sd**2)

    def normal_equations(
        self, params: Params, shared: SharedSignal | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's precision and score for a move, with any shared signal integrated out."""
        field = self.field
        responses = np.empty((self.values.size, *field.z.shape))
        for (direction, near), response in zip(self.directions, responses, strict=True):
            kernels.whiten(direction, near, field.rho, field.lags, response)
        flat = responses.reshape(len(responses), -1)
        weighted = flat * field.precisions.ravel()
        prior_precision = params[names.COVARIATE_SD] ** -2
        precision = weighted @ flat.T + prior_precision * np.eye(len(flat))
        score = weighted @ field.errors.ravel() - prior_precision * self.values.ravel()

        level_precision, level_scores = self.coefficients.prior_equations(names.LEVEL, params)
        for area, means in enumerate(self.means):
            own = slice(area * len(means), (area + 1) * len(means))
            precision[own, own] += level_precision * means @ means.T
            score[own] -= means @ level_scores[area]

        if shared:
            cross = np.array([shared.white_cross(response) for response in responses])
            precision -= cross @ cross.T
            score -= cross @ shared.white_score()
        return precision, score

    def move(self, move: np.ndarray) -> None:
        """Add a flat vector to the effects, and take the levels and the field along."""
        direction, near = np.tensordot(move, self.directions, 1)
        self.field.z -= direction
        self.field.near -= near
        self.field.refresh_errors()
        move = move.reshape(self.values.shape)
        self.coefficients[names.LEVEL][:] -= (move[..., None] * self.means).sum(axis=1)
        self.values = self.values + move

    def update(
        self, scalars: Scalars, shared: SharedSignal | None, rng: np.random.Generator
    ) -> None:
        """Draw the effects, and then their sd. Any shared signal must be drawn next."""
        self.move(draw_normal(*self.normal_equations(scalars.params, shared), rng))
        scalars.update([names.COVARIATE_SD], self.logp, rng)
