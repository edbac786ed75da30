"""A move between known ways to split a map, which the other steps would seldom cross."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from envbayes.data.space.circular import unwrapped
from envbayes.inference.potts import kernels as potts
from envbayes.inference.potts.distribution import potts_parts
from envbayes.inference.steps import Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.models.cylindrical.data import kernels
from envbayes.models.cylindrical.options import SPATIAL
from envbayes.models.cylindrical.sampler.steps import ClassMetropolis

N_STAGES = 100
PROBABILITY = 0.03  # that a sweep tries a jump


class ModeJump(Step):
    """Shifts all the classes' parameters by the gap between two modes, as the labels follow.

    The parameters go from theta[0] to theta[T] in T equal stages, and a Gibbs sweep of the labels
    z follows each but the last. This annealed move is accepted with

        log ratio = log prior(theta[T]) - log prior(theta[0])
                    + sum over t of log p(data | theta[t + 1], z[t]) - log p(data | theta[t], z[t])

    A shift is as likely to be subtracted as added, so any shifts leave the posterior as it is.

    Parameters
    ----------
    vars
        The graph's free variables.
    metropolis
        The update of the classes' parameters, which has their priors and the data.
    shifts
        (n_shifts, n_free, n_classes): on the scale of its `values`.
    model
        The graph.
    """

    name = "cylindrical_jump"

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        metropolis: ClassMetropolis,
        shifts: np.ndarray,
        model: pm.Model,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model)
        self.metropolis, self.shifts = metropolis, shifts
        self.spatial = GraphFunction(model, values_of(model, [SPATIAL]))
        field = potts.build_field(potts_parts(model["labels"]).neighbours)
        # The way back must undo the way there, so its sweeps take the colours in reverse.
        backwards = field._replace(
            order=field.order[::-1].copy(), bounds=len(field.order) - field.bounds[::-1]
        )
        self.fields = {1: field, -1: backwards}

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.rng.random() < PROBABILITY:
            point = self.jump(point)
        return point, [{}]

    def jump(self, point: Point) -> Point:
        """Propose one of the shifts, and return the point that results."""
        metropolis, rng = self.metropolis, self.rng
        sign = int(rng.choice([1, -1]))
        values = np.array([point[name] for name in metropolis.names])
        values = metropolis.wrapped(values + sign * rng.choice(self.shifts))
        proposal = point | dict(zip(metropolis.names, values, strict=True))
        log_prior, first = map(np.copy, metropolis.log_prior_and_classes(point))
        proposal_log_prior, last = map(np.copy, metropolis.log_prior_and_classes(proposal))
        last[kernels.LOCATION] = unwrapped(last[kernels.LOCATION], first[kernels.LOCATION])

        emission, spatial = metropolis.emission, float(self.spatial(point)[0])
        labels = np.array(point["labels"], np.int64)
        sites = np.arange(len(labels))
        log_ratio = proposal_log_prior.sum() - log_prior.sum()
        for stage, classes in enumerate(np.linspace(first, last, N_STAGES + 1)):
            densities = kernels.log_densities(emission.data, classes, *emission.settings)
            if stage > 0:
                log_ratio += densities[labels, sites].sum()
            if not np.isfinite(log_ratio):
                return point
            if 0 < stage < N_STAGES:
                potts.gibbs(self.fields[sign], labels, densities, spatial, 1, potts.seed_from(rng))
            if stage < N_STAGES:
                log_ratio -= densities[labels, sites].sum()
        return proposal | {"labels": labels} if log_ratio > -rng.standard_exponential() else point
