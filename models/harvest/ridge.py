"""Straightens the ridge of the four rates for NUTS. ridge_kernels.py has the coordinates."""

from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from scipy import optimize, special

from envbayes.inference.logp.target import Target
from envbayes.models.harvest import ridge_kernels
from envbayes.models.harvest.classes import AgeClasses
from envbayes.models.harvest.density import USUAL_SIZE, Standardised
from envbayes.models.harvest.options import RATES


class RidgeTarget(Target):
    """The change of coordinates is exact under any prior, but helps only under some.

    It is left out where a rate is fixed, or its prior has a narrower range or is not centred.
    """

    def __init__(
        self, model: pm.Model, shortcut: Standardised, counts: xr.DataArray, classes: AgeClasses
    ) -> None:
        super().__init__(model, shortcut, adaptation="diag")
        tables = counts.to_numpy().reshape(-1, *counts.shape[-2:])
        self.bendable = {*RATES} <= {*self.kept} and (~classes.juvenile).sum() > 1
        if self.bendable:
            self.weights = np.array([contrasts(table, classes) for table in tables])
            self.at = shortcut.size + np.column_stack([self.places[name] for name in RATES])

    @cached_property
    def bent(self) -> bool:
        """Whether the rates' coordinates in the graph are their logs and logits."""
        if not self.bendable:
            return False
        probe = np.linspace(-2, 3, len(self.centre))
        rates = self.natural(probe)[self.at - self.shortcut.size]
        shapes, chances = np.split(probe[self.at], 2, axis=1)
        return np.allclose(rates, np.hstack([np.exp(shapes), special.expit(chances)]))

    def compile(self) -> None:
        super().compile()
        if self.bent:
            self.centre[self.at] = 0, -1, 0, -1

    def unbent(self, position: np.ndarray) -> np.ndarray:
        return ridge_kernels.unbend(position, self.at, self.weights)[0] if self.bent else position

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.bent:
            return super().__call__(position)
        moved, jacobian, slopes = ridge_kernels.unbend(position, self.at, self.weights)
        if jacobian == -np.inf:
            return jacobian, np.zeros(len(position))
        logp, gradient = super().__call__(moved)
        ridge_kernels.pull_back(gradient, self.at, slopes)
        return logp + jacobian, gradient

    def variables(self, position: np.ndarray) -> dict[str, np.ndarray]:
        return super().variables(self.unbent(position))


def contrasts(counts: np.ndarray, classes: AgeClasses) -> np.ndarray:
    """(3, year of life): its share of the longest life, and two weightings of log survivorship.

    The first is the natural mortality that a catch curve through the adults would find. The second
    is that curve's height over the juveniles. They affect speed alone.
    """
    adult, lived = ~classes.juvenile, classes.lived
    mean = (np.nansum(counts, axis=0) + 0.5) / ((~np.isnan(counts)).sum(axis=0) + 0.5)
    precision = 1 / (1 / mean + 1 / USUAL_SIZE)

    def sizes(mortality: float) -> np.ndarray:
        return np.exp(-mortality * lived)[:, None] * classes.members

    def misfit(mortality: float) -> float:
        gaps = np.log(mean / sizes(mortality).sum(axis=0))
        return np.cov(gaps[adult], aweights=precision[adult], ddof=0).item()

    within = sizes(optimize.minimize_scalar(misfit, bounds=(0.01, 3)).x)
    within /= within.sum(axis=0)
    old, young = (precision * part / (precision @ part) for part in (adult, ~adult))
    ages = lived @ within
    slope = within @ (old * (ages - old @ ages))
    slope /= -(slope @ lived)
    height = within @ (old - young) + (old - young) @ ages * slope
    return np.array([lived / classes.max_age, slope, height])
