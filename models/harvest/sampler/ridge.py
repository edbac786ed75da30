"""Straightens the ridge of the four rates for NUTS. ridge_kernels.py has the coordinates."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import optimize, special

from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target
from envbayes.models.harvest.data.classes import AgeClasses
from envbayes.models.harvest.options import RATES
from envbayes.models.harvest.sampler import ridge_kernels
from envbayes.models.harvest.sampler.density import TYPICAL_PRECISION


@dataclass(frozen=True)
class Ridge(Reparameterisation):
    """Coordinates along and across the ridge, in place of the rates' logs and logits."""

    places: np.ndarray  # (group, 4): the indices of the rates in a position
    weights: np.ndarray  # (group, 3, year of life), from `contrasts`

    def forward(self, position: np.ndarray) -> Mapped:
        return Mapped(*ridge_kernels.to_graph(position, self.places, self.weights))

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        ridge_kernels.pull_back(grad, self.places, mapped.derivatives)
        return grad

    def centre(self, base_centre: np.ndarray) -> np.ndarray:
        centre = base_centre.copy()
        centre[self.places] = 0, -1, 0, -1
        return centre


def straightened(target: Target, counts: xr.DataArray, classes: AgeClasses) -> Target:
    """The target in the ridge's coordinates, which are exact under any prior but help only some.

    It is left as it is where a rate is fixed, or its prior has a narrower range or is not centred.
    """
    priors, n_latent = target.priors, target.compiled_logp.n_latent
    if not {*RATES} <= {*priors.kept} or (~classes.juvenile).sum() < 2:
        return target
    # The rates' coordinates in the graph must be their logs and logits.
    places = np.column_stack([priors.places[name] for name in RATES])
    probe = np.linspace(-2, 3, len(target.centre))[n_latent:]
    if places.max() >= len(probe):
        return target
    logs, logits = np.split(probe[places], 2, axis=1)
    expected = np.hstack([np.exp(logs), special.expit(logits)])
    if not np.allclose(priors.values(probe)[places], expected):
        return target
    tables = counts.to_numpy().reshape(-1, *counts.shape[-2:])
    weights = np.array([contrasts(table, classes) for table in tables])
    return target.reparameterised(Ridge(n_latent + places, weights))


def contrasts(counts: np.ndarray, classes: AgeClasses) -> np.ndarray:
    """(3, year of life): its share of the longest life, and two weightings of log survivorship.

    The first is the natural mortality that a catch curve through the adults would find. The second
    is that curve's height over the juveniles. They affect speed alone.
    """
    adult, lived = ~classes.juvenile, classes.lived
    mean = (np.nansum(counts, axis=0) + 0.5) / ((~np.isnan(counts)).sum(axis=0) + 0.5)
    precision = 1 / (1 / mean + 1 / TYPICAL_PRECISION)

    def sizes(mortality: float) -> np.ndarray:
        return np.exp(-mortality * lived)[:, None] * classes.members

    def misfit(mortality: float) -> float:
        gaps = np.log(mean / sizes(mortality).sum(axis=0))
        return np.cov(gaps[adult], aweights=precision[adult], ddof=0).item()

    within = sizes(optimize.minimize_scalar(misfit, bounds=(0.01, 3)).x)
    within /= within.sum(axis=0)
    old = precision * adult / (precision @ adult)
    young = precision * ~adult / (precision @ ~adult)
    ages = lived @ within
    slope = within @ (old * (ages - old @ ages))
    slope /= -(slope @ lived)
    height = within @ (old - young) + (old - young) @ ages * slope
    return np.array([lived / classes.max_age, slope, height])
