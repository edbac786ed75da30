"""A Gibbs sweep over the whole daily model. Its scalars take their priors from the graph."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from envbayes.inference.distributions.autoregression import from_partial
from envbayes.inference.logp.prior_logp import PriorLogp
from envbayes.inference.steps.base import Point, Stats, Step
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler.coefficients import Coefficients
from envbayes.models.changepoint.sampler.covariates import CovariateEffects
from envbayes.models.changepoint.sampler.drift import StationDrift
from envbayes.models.changepoint.sampler.field import Field
from envbayes.models.changepoint.sampler.scalars import Scalars
from envbayes.models.changepoint.sampler.shared import SharedSignal

REFLECTION = 0.8  # the over-relaxation of the parameters
# Less, as many coefficients are drawn from nearly their posterior. It would slow their squares.
COEFFICIENT_REFLECTION = 0.6
INITIAL_RHO = 0.7  # of the directions, until they are adapted
ADAPT_AT = 20  # the tuning step at which the directions are fitted to the chain
# From this share missing, the gaps hold back the noise and the dependence more than they do the
# mean. So those are updated twice in a sweep.
SECOND_PASS_FROM = 0.4
# The graph's variables that the sweep draws or derives itself, beside the coefficients.
LATENT = (
    names.MISSING,
    names.GAMMA,
    names.SHARED,
    names.INNOVATIONS,
    names.MEAN_LEVEL,
    names.COVARIATE,
)


class GstarGibbs(Step):
    """Draws the noise, each term of the mean, the dependence, and then the missing values.

    The Student-t errors are a scale mixture of normals. Given their precisions, each term of the
    mean and the missing values are normal.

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
    scalars, field, coefficients, shared, covariates, drift
        The chain's state, in parts that each draw themselves. The last three are None if the graph
        has no such term.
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
        self.has_shared = names.SHARED in model.named_vars
        self.has_drift = names.INNOVATIONS in model.named_vars
        self.prior_logp = PriorLogp(
            model,
            [*daily.coefficient_dims(data), *LATENT],
            [name for name in names.PARAMETERS if name in model.named_vars],
        )
        self.prior_logp.compile()
        self.gaps = np.flatnonzero(~data.seen)
        self.has_second_pass = len(self.gaps) >= SECOND_PASS_FROM * data.y.size
        self.restart()

    def restart(self) -> None:
        self.last_point: Point | None = None  # the point that the state agrees with
        self.n_tuned = 0
        self.scalars = Scalars(self.prior_logp, REFLECTION)
        self.field = field = Field(self.data)
        self.coefficients = coefficients = Coefficients(field, COEFFICIENT_REFLECTION)
        self.shared = SharedSignal(field) if self.has_shared else None
        self.covariates = CovariateEffects(field, coefficients) if self.data.covariates else None
        self.drift = StationDrift(field, coefficients) if self.has_drift else None
        self._adapt(INITIAL_RHO)

    def step(self, point: Point) -> tuple[Point, Stats]:
        if point is not self.last_point:
            self.load(point)
        self.advance()
        self.last_point = point | self.point()
        return self.last_point, [{}]

    def advance(self) -> None:
        """Take one step from the state, without the cost of making a point of it."""
        self.last_point = None
        self.scalars.tune = self.tune
        if self.tune:
            self.n_tuned += 1
            if 1 < self.n_tuned <= ADAPT_AT:
                self.field.rein_in()
            if self.n_tuned == ADAPT_AT:
                self._adapt(self.field.rho)
                self.scalars.sigma_per_nu = 1 / (float(self.scalars.params[names.NU]) + 1)
        for _ in range(self.sweeps):
            self.sweep()

    def load(self, point: Point) -> None:
        """Set the state from a point."""
        self.scalars.move_to(self.prior_logp.vector(point))
        self.coefficients.load(point)
        if self.shared:
            self.shared.values = np.array(point[names.SHARED])
        if self.covariates:
            self.covariates.values = np.array(point[names.COVARIATE])
        if self.drift:
            self.drift.load(point[names.INNOVATIONS], self.scalars.params)
        self._set_field(point.get(names.MISSING, np.empty(0)))

    def redraw_latent(self, draw: Point, sweeps: int) -> None:
        """Move to a stored draw, and draw again what is not stored: the gaps, signal and drift.

        They start from the present state, which should be that of an earlier draw.
        """
        data, field, rng, missing = self.data, self.field, self.rng, self.missing()
        offsets = daily.station_offsets(data, self.coefficients.point())
        params = self.scalars.params = self.scalars.params | {
            name: draw[name] for name in self.prior_logp.kept
        }
        self.coefficients.load(draw)
        if self.covariates:
            self.covariates.values = draw[names.COVARIATE]
        if self.drift:
            # The readings pin each station's effect plus its drift, and the draw has the areas'.
            change = offsets - daily.station_offsets(data, draw)
            self.drift.values = self.drift.values + change[:, None]
            lacking = draw[names.MEAN_LEVEL] - daily.mean_level(data, self._terms())
            self.drift.values += lacking[data.area_index]
        self._set_field(missing)
        for _ in range(sweeps):
            field.draw_precisions(params, rng)
            if self.shared:
                self.shared.redraw(params, rng)
            if self.drift:
                self.drift.redraw(params, rng)
                field.refresh_errors()
            if len(self.gaps):
                field.draw_missing(rng)

    def point(self) -> Point:
        """The state, as the values of the graph's free variables."""
        point = self._terms()
        if len(self.gaps):
            point[names.MISSING] = self.missing()
        if self.drift:
            del point[names.STATION_DRIFT]
            point[names.INNOVATIONS] = self.drift.innovations(self.scalars.params)
        return point | self.prior_logp.point(self.scalars.position)

    def missing(self) -> np.ndarray:
        """(n_gaps,): the missing values."""
        return (self.field.z + daily.daily_mean(self.data, self._terms())).take(self.gaps)

    def kept(self) -> Point:
        """What a fit stores of the state. It leaves out what grows with the days or stations."""
        params, terms = self.scalars.params, self._terms()
        kept = {name: params[name] for name in self.prior_logp.kept} | self.coefficients.point()
        if order := self.field.order:
            kept[names.GAMMA] = np.array(from_partial(params[names.PARTIAL], order))
        if self.covariates:
            kept[names.COVARIATE] = terms[names.COVARIATE]
        if self.drift:
            kept[names.MEAN_LEVEL] = daily.mean_level(self.data, terms)
        return kept

    def sweep(self) -> None:
        """Update every variable."""
        self._update_noise()
        self._update_mean()
        self._update_dependence(self.shared)
        if self.has_second_pass:
            self._update_noise()
            self._update_dependence(None)

    def _set_field(self, missing: np.ndarray) -> None:
        field = self.field
        field.z[:] = self.data.y
        field.z.put(self.gaps, missing)
        field.z -= daily.daily_mean(self.data, self._terms())
        field.refresh_near()
        field.set_dependence(self.scalars.params)
        field.refresh_errors()

    def _update_noise(self) -> None:
        self.scalars.update([names.SIGMA, names.NU], self.field.noise_logp, self.rng)
        self.field.draw_precisions(self.scalars.params, self.rng)

    def _update_mean(self) -> None:
        """Update each term of the mean, with its parameters. The field's errors are left stale."""
        scalars, rng = self.scalars, self.rng
        self.coefficients.update(scalars, rng)
        if self.shared:
            self.shared.update_parameters(scalars, rng)
        if self.covariates:
            self.covariates.update(scalars, self.shared, rng)
        if self.shared:
            self.shared.draw(rng)
            self.shared.exchange(self.coefficients, scalars.params, rng)
        if self.drift:
            self.drift.update(scalars, rng)

    def _update_dependence(self, shared: SharedSignal | None) -> None:
        """Update gamma, rho with any signal that is to be integrated out, and the gaps."""
        scalars, field, rng = self.scalars, self.field, self.rng
        logp = field.dependence_logp()
        scalars.update([names.PARTIAL], logp, rng)
        if shared:
            field.set_dependence(scalars.params)
            shared.update_with_rho(logp, scalars, rng)
        else:
            scalars.update([names.RHO], logp, rng)
        field.set_dependence(scalars.params)
        field.refresh_errors()
        if len(self.gaps):
            field.draw_missing(rng)

    def _adapt(self, rho: float) -> None:
        for term in (self.coefficients, self.shared, self.covariates):
            if term:
                term.adapt(rho)

    def _terms(self) -> Point:
        """The terms of the mean, as `daily_mean` takes them."""
        terms = self.coefficients.point()
        if self.shared:
            terms[names.SHARED] = self.shared.values
        if self.covariates:
            terms[names.COVARIATE] = self.covariates.values
        if self.drift:
            terms[names.STATION_DRIFT] = self.drift.values
        return terms
