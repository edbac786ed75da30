"""Coordinates in which the coefficients that NUTS samples directly are nearly independent.

A covariate that is not centred ties its slope to the intercepts along a thin ridge.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.scales import Scales

STEP = 1e-4  # of a difference of gradients, in units of the working prior


@dataclass(frozen=True)
class Decorrelation(Reparameterisation):
    """An affine map of the coefficients that all groups have, and then of the unpooled ones.

        common   = start + root @ z
        unpooled = start + slopes @ (root @ z) + own_root @ own_z

    Attributes
    ----------
    start
        The base position at the origin.
    common, unpooled
        Their places in a position: (n,), and (group, n_unpooled).
    root, slopes, own_root
        (n, n), (group, n_unpooled, n) and (group, n_unpooled, n_unpooled).
    """

    start: np.ndarray
    common: np.ndarray
    unpooled: np.ndarray
    root: np.ndarray
    slopes: np.ndarray
    own_root: np.ndarray

    @classmethod
    def fitted(
        cls, target: Target, layout: Layout, scales: Scales, information: np.ndarray
    ) -> Self:
        """The map for a target whose groups have this Fisher `information`, (group, term, term)."""
        n_groups, pooled = len(information), layout.columns(layout.pooled)
        # A coefficient whose prior is fixed, bounded or in parts keeps its coordinate.
        slots = {
            name: slot + target.compiled_logp.n_latent for name, slot in target.priors.slots.items()
        }
        places = dict(zip(pooled, slots.get("population_mean", ()), strict=False))
        places |= zip(layout.columns(layout.shared), slots.get("shared", ()), strict=False)
        columns = sorted(places)
        common = np.array([places[k] for k in columns], int)
        own = layout.columns(layout.unpooled) if "unpooled" in slots else []
        unpooled = slots.get("unpooled", np.empty((n_groups, 0), int))

        unit = np.ones(len(target.centre))
        working_sd = scales.working_prior(layout.terms).sd
        unit[common], unit[unpooled] = working_sd[columns], working_sd[own]
        prior = _prior_precision(target, unit)

        # Integrate out the pooled terms, and then the unpooled.
        population = np.diag([scales.sd[layout.terms[k]] ** -2 for k in pooled])
        cross = information[:, pooled]
        information = information - cross.mT @ np.linalg.solve(
            cross[..., pooled] + population, cross
        )
        own_precision = information[:, own][..., own] + prior[unpooled][..., None] * np.eye(
            len(own)
        )
        cross = information[:, own][..., columns]
        slopes = -np.linalg.solve(own_precision, cross)
        precision = (information[:, columns][..., columns] + cross.mT @ slopes).sum(axis=0)
        root = _root(precision + np.diag(prior[common]))
        return cls(target.centre, common, unpooled, root, slopes, _root(own_precision))

    def forward(self, position: np.ndarray) -> Mapped:
        moved = position.copy()
        moved[self.common] = shift = self.root @ position[self.common]
        if self.unpooled.size:
            own = self.own_root @ position[self.unpooled, None]
            moved[self.unpooled] = self.slopes @ shift + own[..., 0]
        return Mapped(self.start + moved)

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        grad_shift = grad[self.common]
        if self.unpooled.size:
            grad_own = grad[self.unpooled]
            grad_shift += np.einsum("gu,gun->n", grad_own, self.slopes)
            grad[self.unpooled] = (grad_own[:, None] @ self.own_root)[:, 0]
        grad[self.common] = grad_shift @ self.root
        return grad


def _prior_precision(target: Target, unit: np.ndarray) -> np.ndarray:
    """The priors' curvature in each coordinate, or a normal's with sd `unit` if that is more."""
    n_latent, priors = target.compiled_logp.n_latent, target.priors
    precision = unit**-2
    if priors.kept:
        step, no_data = STEP * unit[n_latent:], np.zeros(len(priors.input_index))
        above = priors.logp_and_grad(priors.start + step, no_data)[1]
        below = priors.logp_and_grad(priors.start - step, no_data)[1]
        precision[n_latent:] = np.fmax((below - above) / (2 * step), precision[n_latent:])
    return precision


def _root(precision: np.ndarray) -> np.ndarray:
    """An upper triangular root of the inverse, so that the intercept is taken given the slopes."""
    return np.linalg.inv(np.linalg.cholesky(precision)).mT
