"""One chain's departures from the mean, with their errors, and the likelihoods that they give."""

import math

import numpy as np

from envbayes.inference.distributions.autoregression import from_partial
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler import kernels
from envbayes.models.changepoint.sampler.directions import compressed
from envbayes.models.changepoint.sampler.scalars import LogLikelihood, Params

MISSING_REFLECTION = 0.7  # the over-relaxation of the missing values
SPREADING_PASSES = 10
USUAL_RANGE = 0.001, 0.999  # quantiles of the readings' departures


class Field:
    """The field z over all days and stations. A missing reading is z plus the mean.

    So a move of the mean need only keep z in step where there is a reading. In a gap it may take
    any amount from z, and the best is what disturbs the errors least.

    Attributes
    ----------
    z, near, errors, precisions, lags
        The arrays that kernels.py describes.
    rho
        The spatial dependence under which `errors` was worked out.
    """

    def __init__(self, data: ChangePointData) -> None:
        self.data = data
        self.order = data.options.order
        self.weights = compressed(data.weights)
        self.transposed_weights = compressed(data.weights.T)
        self.z, self.near, self.errors, self.precisions = np.empty((4, *data.y.shape))

    def set_dependence(self, params: Params) -> None:
        """Bring `rho` and `lags` into agreement with the parameters. `errors` is left stale."""
        self.rho = float(params[names.RHO])
        is_modelled = np.arange(self.order + 1) <= self.data.calendar.history[:, None]
        self.lags = self._lag_polynomial(params) * is_modelled

    def refresh_near(self) -> None:
        """Bring `near` into agreement with `z`."""
        kernels.neighbour_means(self.z, self.weights, self.near)

    def refresh_errors(self) -> None:
        """Bring `errors` into agreement with `z` and `near`."""
        kernels.whiten(self.z, self.near, self.rho, self.lags, self.errors)

    def direction(self, values: np.ndarray, rho: float) -> np.ndarray:
        """(2, n_days, n_stations): values at the readings, and then their neighbour means.

        Each gap takes rho times its neighbours' mean, much as its conditional mean would.
        """
        spread, near = both = np.zeros((2, *self.z.shape))
        for _ in range(SPREADING_PASSES):
            spread[:] = np.where(self.data.seen, values, rho * near)
            kernels.neighbour_means(spread, self.weights, near)
        return both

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

    def dependence_logp(self) -> LogLikelihood:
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

    def draw_precisions(self, params: Params, rng: np.random.Generator) -> None:
        """Draw the precisions, given which the Student-t errors are normal."""
        sigma = params[names.SIGMA][self.data.area_index]
        kernels.draw_precisions(self.errors, sigma, float(params[names.NU]), rng, self.precisions)

    def draw_missing(self, rng: np.random.Generator) -> None:
        """Draw z in each gap."""
        kernels.impute(
            self.z,
            self.near,
            self.errors,
            self.precisions,
            self.data.seen,
            self.transposed_weights,
            self.rho,
            self.lags,
            MISSING_REFLECTION,
            rng,
        )

    def rein_in(self) -> None:
        """Bring z in the gaps within its usual range at the readings. This is for tuning only.

        A poor start makes the tails look very heavy, and so throws some gaps far out. The days
        that follow would then hold them there.
        """
        seen = self.data.seen
        self.z[~seen] = self.z[~seen].clip(*np.quantile(self.z[seen], USUAL_RANGE))
        self.refresh_near()
        self.refresh_errors()

    def _lag_polynomial(self, params: Params) -> np.ndarray:
        """(order + 1,): one, and then minus each autoregressive coefficient."""
        if not self.order:
            return np.ones(1)
        gamma = from_partial(params[names.PARTIAL], self.order)
        return np.array([1.0, *(-coefficient for coefficient in gamma)])
